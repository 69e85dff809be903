// What the store uses of this layer.
export { type Body, FORM } from './body.js';
export { type Class, readClasses } from './classes.js';
export { type Codec, ValueCodec } from './codec.js';
export { toJsonForm } from './json-form.js';
