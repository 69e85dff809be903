// What the store, the decorators and the command line use of this layer.
export { type Body, FORM } from './body.js';
export { Budget, DEEPEST } from './budget.js';
export { classIdentityOf } from './classes/identity.js';
export { type Caller, methodOf } from './classes/learned.js';
export { type ClassCodec, type ClassesOption, type ObjectCodec, readClasses } from './classes/listed.js';
export { UnknownClass } from './classes/revival.js';
export { type Codec, ValueCodec } from './codec.js';
export { type Description, describeBody } from './describe.js';
export { verdictOn, verdictOnProperties } from './guess/verdict.js';
export { toJsonValue } from './json/json-value.js';
export type { LossCounts } from './losses.js';
export type { Prepared } from './prepared.js';
export { explain } from './reasons.js';
export { type Class, heldClassOf, staticInstancesOf } from './reflection.js';
