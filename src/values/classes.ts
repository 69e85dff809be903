import { invalid, MemcachedError, show } from '../base/errors.js';
import { callback, readOptions, record, text, unchecked } from '../base/options.js';
import type { Class } from './class-identity.js';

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

/** One class of that option, checked. */
export interface ListedClass {
  type: Class;
  name: string;
  codec: { encode(instance: object): unknown; decode(encoded: unknown): unknown } | undefined;
}

const CHECKS = { type: unchecked, name: text, encode: callback, decode: callback };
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

/** Reads the option `classes` as a map from each prototype to its class. */
export function readClasses(value: unknown, option: string): Map<object, ListedClass> {
  const all = Array.isArray(value)
    ? value.map((item) => readClass(item, undefined, option))
    : Object.entries(record(value, option)).map(([name, item]) => readClass(item, name, option));
  for (const { name, type } of all) {
    if (name === '' || all.some((other) => other.name === name && other.type.prototype !== type.prototype)) {
      const message = `${option} needs a distinct name for ${show(name)}. Give it as an object: { Name: TheClass }.`;
      throw new MemcachedError('INVALID_ARGUMENT', message);
    }
  }
  return new Map(all.map((listed) => [listed.type.prototype, listed]));
}

function readClass(item: unknown, key: string | undefined, option: string): ListedClass {
  const isDetailed = typeof item === 'object' && item !== null && 'type' in item;
  const given = readOptions(isDetailed ? item : { type: item }, CHECKS, `an item of ${option}`);
  if (typeof given.type !== 'function' || !given.type.prototype) {
    throw invalid(`Each of ${option}`, 'a class or { type, encode, decode }', given.type);
  }
  const type = given.type as Class;
  const { name = key ?? type.name, encode, decode } = given;
  const refuse = (why: string): never => {
    throw new MemcachedError('INVALID_ARGUMENT', `${option} cannot restore ${show(name)}, ${why}.`);
  };
  if (!encode !== !decode) refuse('which needs both encode and decode, or neither');
  if (encode && (type === Object || type === Array)) refuse('which is plain data. Use the option codec for that');
  if (!encode && OPAQUE_BASES.some((base) => type === base || type.prototype instanceof base)) {
    refuse('which is or extends a built-in type. List it as { type, encode, decode }');
  }
  return { type, name, codec: encode && decode && { encode, decode } };
}
