import { isDeepStrictEqual } from 'node:util';
import { classNameOf, isObject, namedKindOf } from '../../base/kind.js';
import {
  Budget,
  classIdentityOf,
  DEEPEST,
  explain,
  heldClassOf,
  staticInstancesOf,
  type ValueCodec,
  verdictOn,
  verdictOnProperties,
} from '../../values/index.js';
import { isSortOrder } from './sort-order.js';

/** Says what in the arguments makes no key. The message reads on from "An argument holds". */
export class Unkeyable extends Error {}

/** A call's arguments as text. */
export interface Spelling {
  text: string;
  /** False if the text says more than that of `spellFields`: a class, an `undefined` field, or the order of a sort. */
  isPlain: boolean;
}

/** The class that one method first saw under each identity. */
export type KnownClasses = Map<string, unknown>;

const WHOLE_NUMBER = /^(?:0|-?[1-9]\d*)$/;
/** Each whole number doubles the ways to spell a call, and so the cost of evicting it. */
const MOST_MIXED_NUMBERS = 3;
/** Entities that refer to each other can have more paths between them than could ever be walked. */
const MOST_LINKED_OBJECTS = 10_000;
/** What an object inherits from anything but a class would be missing from its key. */
const NO_CLASS = { reason: 'no-class' } as const;

/**
 * Spells out arguments so that equal ones give the same text in every process, and different ones never do.
 *
 *     1,"a",{"page":2}           primitives and plain data
 *     {"b":"ASC","a":"DESC"}     a sort order, which keeps the order of its fields
 *     PageDto~4fT0…{"page":2}    an instance: its class's name, a hash of the class's source, and its fields
 *     class:PageDto({"page":2})  an instance, if the store has `learnClasses: false`: its tag and its state
 */
export function spellArguments(args: readonly unknown[], classes: KnownClasses, codec?: ValueCodec): Spelling {
  // Most calls have no object among their arguments, and are spared all that a walk needs.
  let text = '';
  for (const value of args) {
    if (isObject(value)) return spellWithObjects(args, classes, codec);
    text = text === '' ? spellPrimitive(value) : `${text},${spellPrimitive(value)}`;
  }
  return { text, isPlain: true };
}

function spellWithObjects(args: readonly unknown[], classes: KnownClasses, codec: ValueCodec | undefined): Spelling {
  const speller = new Speller(classes, codec);
  return { text: speller.spellAll(args), isPlain: speller.isPlain };
}

/**
 * Spells out arguments by their fields alone: an instance reads as a plain object, `undefined` fields are left out, and
 * all fields are sorted. Different calls can share this text, so it serves only to evict. It is `undefined` if no
 * argument has fields.
 */
export function spellFields(args: readonly unknown[], codec?: ValueCodec): string | undefined {
  const speller = new Speller(undefined, codec);
  const text = speller.spellAll(args);
  return speller.hasFields ? text : undefined;
}

/**
 * The texts by the fields alone, with each whole number as a number and as text. If there are many, they are either
 * all numbers or all text.
 */
export function spellEachWay(args: readonly unknown[], codec: ValueCodec): string[] {
  const asNumbers = new Speller(undefined, codec, () => false);
  const texts = [asNumbers.spellAll(args)];
  const count = asNumbers.wholeNumbers;
  if (count > MOST_MIXED_NUMBERS) return [...texts, new Speller(undefined, codec, () => true).spellAll(args)];
  for (let way = 1; way < 2 ** count; way++) {
    texts.push(new Speller(undefined, codec, (place) => (way & (1 << place)) !== 0).spellAll(args));
  }
  return texts;
}

function isWholeNumber(value: unknown): boolean {
  return typeof value === 'string'
    ? WHOLE_NUMBER.test(value)
    : typeof value === 'bigint' || Number.isSafeInteger(value);
}

function spellPrimitive(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  // A registered symbol is the same in every process. TypeORM marks its operators with one.
  const name = typeof value === 'symbol' ? Symbol.keyFor(value) : undefined;
  if (name !== undefined) return `Symbol(${JSON.stringify(name)})`;
  if (typeof value === 'function' || typeof value === 'symbol') throw new Unkeyable(`a ${typeof value}`);
  return Object.is(value, -0) ? '-0' : String(value);
}

class Speller {
  isPlain = true;
  hasFields = false;
  wholeNumbers = 0;
  /** Whether to spell the whole number at this place as text. Without it, each is spelt as it was given. */
  readonly #isText: ((place: number) => boolean) | undefined;
  /** Absent if only the fields are to be spelled. */
  readonly #classes: KnownClasses | undefined;
  readonly #codec: ValueCodec | undefined;
  readonly #ancestors: object[] = [];
  /** The innermost field whose value is being spelled. */
  #field = '';
  readonly #budget = new Budget();
  /** This count starts at the first instance or cycle. */
  #objectsLeft = Infinity;

  constructor(classes: KnownClasses | undefined, codec: ValueCodec | undefined, isText?: (place: number) => boolean) {
    this.#isText = isText;
    this.#codec = codec;
    this.#classes = classes;
  }

  spellAll(values: Iterable<unknown>): string {
    let text: string | undefined;
    for (const value of values) text = text === undefined ? this.#spell(value) : `${text},${this.#spell(value)}`;
    return text ?? '';
  }

  #spell(value: unknown): string {
    if (this.#isText && isWholeNumber(value)) return this.#isText(this.wholeNumbers++) ? `"${value}"` : String(value);
    if (typeof value !== 'object' || value === null) return spellPrimitive(value);
    if (--this.#objectsLeft < 0) throw new Unkeyable(`more than ${MOST_LINKED_OBJECTS} linked objects`);
    if (this.#ancestors.length > DEEPEST) throw new Unkeyable(`more than ${DEEPEST} levels of nesting`);
    const depth = this.#ancestors.indexOf(value);
    if (depth >= 0) {
      this.#startCounting();
      return `^${depth}`;
    }
    if (!this.#budget.allows(value, this.#ancestors.at(-1)))
      throw new Unkeyable('too many objects, or the same ones too many times');
    this.#ancestors.push(value);
    const text = this.#spellObject(value);
    this.#ancestors.pop();
    return text;
  }

  #spellObject(value: object): string {
    const kind = namedKindOf(value);
    if (kind === 'plain') {
      const fields = Object.keys(value);
      const hasHidden = this.#classes && Reflect.ownKeys(value).length > fields.length;
      if (hasHidden) throw new Unkeyable('an object with hidden properties');
      return this.#spellFields(value, fields);
    }
    const name = kind === 'instance' ? classNameOf(value)! : kind;
    if (ArrayBuffer.isView(value)) {
      return `${name}(${Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('base64url')})`;
    }
    const text = this.#spellBuiltIn(value, kind);
    if (text === undefined) {
      this.isPlain = false;
      this.#startCounting();
      return this.#codec?.learnsClasses === false ? this.#spellListed(value, name) : this.#spellInstance(value, name);
    }
    if (this.#classes && hasAddedProperties(value, kind))
      throw new Unkeyable(`a built-in ${name} with added properties`);
    return text;
  }

  #spellBuiltIn(value: object, name: string): string | undefined {
    switch (name) {
      case 'Array':
        return `[${this.spellAll(value as unknown[])}]`;
      case 'Map':
      case 'Set':
        return `${name}(${this.spellAll(value as Iterable<unknown>)})`;
      case 'Date':
        return `Date(${(value as Date).getTime()})`;
      case 'RegExp':
      case 'URL':
      case 'URLSearchParams':
        return `${name}(${JSON.stringify(String(value))})`;
      default:
        return undefined;
    }
  }

  #spellInstance(instance: object, name: string): string {
    const prototype: object = Object.getPrototypeOf(instance);
    const held = heldClassOf(instance);
    let verdict = held || Object.hasOwn(prototype, 'constructor') ? verdictOn(instance) : NO_CLASS;
    if (verdict?.reason === 'like-private-fields' && this.#codec?.vouchesFor(instance)) {
      verdict = verdictOnProperties(instance) ?? verdictOn(instance, 'listed');
    }
    const constant = staticInstancesOf(prototype).get(instance);
    if (verdict && !(verdict.reason === 'outside-state' && constant !== undefined)) {
      throw new Unkeyable(`an instance of ${name}, whose state cannot be seen because ${explain(verdict)}`);
    }
    const fields = Object.keys(instance).filter((field) => !held || field !== 'constructor');
    // A static constant is known by its name, if its fields do not tell it from the others.
    const needsName = this.#classes && constant !== undefined && (verdict || hasEqualConstant(instance, prototype));
    const identity = this.#identify(instance, prototype, name) + (needsName ? `.${JSON.stringify(constant)}` : '');
    return identity + this.#spellFields(instance, fields);
  }

  #spellListed(instance: object, name: string): string {
    const reduced = this.#codec!.reduce(instance);
    if (!('tag' in reduced)) throw new Unkeyable(`an instance of ${name} that is no data, because ${explain(reduced)}`);
    this.hasFields = true;
    return this.#classes ? `${reduced.tag}(${this.#spell(reduced.state)})` : this.#spell(reduced.state);
  }

  /** Two classes that one function made have the same name and source, yet may act differently. The first keeps the key. */
  #identify(instance: object, prototype: object, name: string): string {
    if (!this.#classes) return '';
    const identity = classIdentityOf(prototype);
    const type = typeof instance.constructor === 'function' ? instance.constructor : prototype.constructor;
    if (!this.#classes.has(identity)) this.#classes.set(identity, type);
    if (this.#classes.get(identity) === type) return identity;
    throw new Unkeyable(`an instance of a second class with the name and the source of ${name}`);
  }

  #spellFields(object: object, names: string[]): string {
    this.hasFields = true;
    const outerField = this.#field;
    const fields: string[] = [];
    for (const name of this.#inOrder(object, names)) {
      const value: unknown = object[name as keyof object];
      this.#field = name;
      if (value === undefined) this.isPlain = false;
      if (this.#classes || value !== undefined) fields.push(`${JSON.stringify(name)}:${this.#spell(value)}`);
    }
    this.#field = outerField;
    return `{${fields.join(',')}}`;
  }

  #inOrder(object: object, names: string[]): string[] {
    if (names.every((name, at) => at === 0 || names[at - 1]! < name)) return names;
    if (!this.#classes || !isSortOrder(object, this.#field)) return names.sort();
    this.isPlain = false;
    return names;
  }

  #startCounting(): void {
    this.#objectsLeft = Math.min(this.#objectsLeft, MOST_LINKED_OBJECTS);
  }
}

function hasEqualConstant(constant: object, prototype: object): boolean {
  return [...staticInstancesOf(prototype).keys()].some(
    (other) => other !== constant && isDeepStrictEqual(other, constant),
  );
}

function hasAddedProperties(builtIn: object, kind: string): boolean {
  if (Object.getOwnPropertySymbols(builtIn).length > 0 && !kind.startsWith('URL')) return true;
  // Those that the type itself has come first.
  const names = Object.getOwnPropertyNames(builtIn);
  // Fake timers give each date a `constructor`, to pass it off as a real one.
  const last = names.findLast((name) => kind !== 'Date' || name !== 'constructor');
  return last !== undefined && last !== (kind === 'Array' ? 'length' : 'lastIndex');
}
