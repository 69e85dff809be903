import { invalid, MemcachedError, show } from '../../base/errors.js';
import { extendsBuiltIn, isObject } from '../../base/kind.js';
import { callback, readOptions, record, text, unchecked } from '../../base/options.js';
import type { Class } from '../reflection.js';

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

/** How to store objects that a factory makes, or whose class is not exported. */
export interface ObjectCodec extends Required<Pick<ClassCodec, 'encode' | 'decode'>> {
  /** The stored name. It is needed, unless the option is an object and its key gives the name. */
  name?: string;
  /** Whether an object is of this kind. It is asked about every object in a value, plain ones included. */
  // biome-ignore lint/suspicious/noExplicitAny: It has to look at fields that it cannot know to be there.
  test(value: any): unknown;
}

/** The option `classes`. As an object, its keys are the stored names. */
export type ClassesOption =
  readonly (Class | ClassCodec | ObjectCodec)[] | Record<string, Class | ClassCodec | ObjectCodec>;

/** One item of that option, checked. It has either a `type` or a `test`. */
export interface ListedClass {
  name: string;
  type: Class | undefined;
  test: ((value: object) => unknown) | undefined;
  codec: { encode(instance: object): unknown; decode(encoded: unknown): unknown } | undefined;
}

const CHECKS = { type: unchecked, test: callback, name: text, encode: callback, decode: callback };

/** Reads the option `classes` as a map from each prototype, or each `test`, to its item. */
export function readClasses(value: unknown, option: string): Map<object, ListedClass> {
  const all = Array.isArray(value)
    ? value.map((item) => readClass(item, undefined, option))
    : Object.entries(record(value, option)).map(([name, item]) => readClass(item, name, option));
  for (const listed of all) {
    const { name } = listed;
    if (name === '' || all.some((other) => other.name === name && subjectOf(other) !== subjectOf(listed))) {
      const message = `${option} needs a distinct name for ${show(name)}. Give it as an object: { Name: TheClass }.`;
      throw new MemcachedError('INVALID_ARGUMENT', message);
    }
  }
  return new Map(all.map((listed) => [subjectOf(listed), listed]));
}

function subjectOf({ type, test }: ListedClass): object {
  return test ?? type!.prototype;
}

function readClass(item: unknown, key: string | undefined, option: string): ListedClass {
  const isDetailed = isObject(item) && ('type' in item || 'test' in item);
  const given = readOptions(isDetailed ? item : { type: item }, CHECKS, `an item of ${option}`);
  const { test, encode, decode } = given;
  if (!test && (typeof given.type !== 'function' || !given.type.prototype)) {
    throw invalid(
      `Each of ${option}`,
      'a class, { type, encode, decode } or { name, test, encode, decode }',
      given.type,
    );
  }
  const type = given.type as Class | undefined;
  const name = given.name ?? key ?? type?.name;
  const refuse = (why: string): never => {
    throw new MemcachedError('INVALID_ARGUMENT', `${option} cannot restore ${name ? show(name) : 'an item'}, ${why}.`);
  };
  if (test && type) refuse('which has both type and test. Give one of them');
  if (test && !(name && encode && decode)) refuse('which has a test, and so needs a name, encode and decode');
  if (!encode !== !decode) refuse('which needs both encode and decode, or neither');
  if (encode && (type === Object || type === Array)) refuse('which is plain data. Give a name and a test in its place');
  if (!encode && extendsBuiltIn(type!.prototype)) {
    refuse('which is or extends a built-in type. List it as { type, encode, decode }');
  }
  return { name: name!, type, test, codec: encode && decode && { encode, decode } };
}
