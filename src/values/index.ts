// What the store and the decorators use of this layer.
export { type Body, FORM } from './body.js';
export { type Class, classIdentityOf } from './class-identity.js';
export { type ClassCodec, type ClassesOption, readClasses } from './classes.js';
export { type Codec, ValueCodec } from './codec.js';
export { hiddenStateOf } from './hidden-state.js';
export { toJsonForm } from './json-form.js';
