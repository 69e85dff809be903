import { invalid, MemcachedError, show } from '../base/errors.js';
import { record } from '../base/options.js';

/** Any class, abstract or not. */
export type Class = abstract new (...args: never[]) => unknown;

/** A class, with how to store its instances if their fields are not enough. */
export interface ClassCodec {
  type: Class;
  /** The stored name. Default: the name of the class. */
  name?: string;
  /** Gives any value that can be cached. */
  // biome-ignore lint/suspicious/noExplicitAny: A list cannot give each of its items a type of its own.
  encode?(instance: any): unknown;
  /** Makes an instance of what `encode` gave. */
  // biome-ignore lint/suspicious/noExplicitAny: As above.
  decode?(encoded: any): unknown;
}

/** The option `classes`. As an object, its keys are the stored names. */
export type ClassesOption = readonly (Class | ClassCodec)[] | Record<string, Class | ClassCodec>;

const TypedArray: Class = Object.getPrototypeOf(Uint8Array);
/** Their state is in internal slots, which a copy of the fields would lose. */
const OPAQUE_BASES = [
  Array,
  Map,
  Set,
  WeakMap,
  WeakSet,
  Date,
  RegExp,
  Error,
  Promise,
  ArrayBuffer,
  TypedArray,
  DataView,
  URL,
  URLSearchParams,
];

/** Whether instances with this prototype are beyond the option `classes`. */
export function isOpaque(prototype: object): boolean {
  return OPAQUE_BASES.some((base) => prototype === base.prototype || prototype instanceof base);
}

/** Reads the option `classes` as a map from prototype to stored name. */
export function readClasses(value: unknown, option: string): Map<object, string> {
  const named: [string, unknown][] = Array.isArray(value)
    ? value.map((listed) => [listed?.name, listed])
    : Object.entries(record(value, option));
  const names = new Map<object, string>();
  for (const [name, listed] of named) {
    if (typeof listed !== 'function' || !listed.prototype) throw invalid(`Each of ${option}`, 'a class', listed);
    const prototype: object = listed.prototype;
    if (isOpaque(prototype)) {
      const message = `${option} cannot restore ${show(name)}, which is or extends a built-in type. Use a codec for it.`;
      throw new MemcachedError('INVALID_ARGUMENT', message);
    }
    if (name === '' || (names.get(prototype) !== name && [...names.values()].includes(name))) {
      const message = `${option} needs a distinct name for ${show(name)}. Give it as an object: { Name: TheClass }.`;
      throw new MemcachedError('INVALID_ARGUMENT', message);
    }
    names.set(prototype, name);
  }
  return names;
}
