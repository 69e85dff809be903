// Runs a getter or a conversion on a copy of an instance, and compares its answer with the original's.
//
// A getter may change what it reads, as `this.jobs.shift()` does, and the caller must get its value as it was. So the
// copy goes first, and the original is asked only if the copy was left unchanged.
import { isDeepStrictEqual, types } from 'node:util';
import { isObject, kindOf } from '../../base/kind.js';
import { staticInstancesOf } from '../reflection.js';
import { CONVERSIONS } from './class-study.js';

/** `'unknown'` if the reader cannot be tried safely, and `'starts-work'` if it gave a promise. */
export type Outcome = 'same' | 'differs' | 'unknown' | 'starts-work';

const THREW = Symbol('threw');
/** One trial copies at most this many fields, so that trying each of many linked instances stays linear. */
const MOST_FIELDS = 1000;

/** `isCopyable` says whether an instance inside the original has its whole state in its fields. */
export function tryReader(original: object, reader: string, isCopyable: (instance: object) => boolean): Outcome {
  const sandbox = new Sandbox(isCopyable);
  const copy = sandbox.copyOfFields(original);
  const copied = answerOf(copy, reader);
  if (types.isPromise(copied)) return 'starts-work';
  if (sandbox.isIncomplete) return 'unknown';
  // A reader that keeps its answer in a field cannot run on the original. If it found no answer, it lacked something.
  if (sandbox.wasChanged()) return copied === THREW || copied === undefined ? 'differs' : 'unknown';
  try {
    return compare(original, copy, reader, copied);
  } catch {
    // An answer can hold parts of the copy, and comparing those came to something that cannot be copied.
    return 'unknown';
  }
}

function compare(original: object, copy: object, reader: string, copied: unknown): Outcome {
  const expected = answerOf(original, reader);
  if (copied === copy || isDeepStrictEqual(copied, expected)) return 'same';
  // An answer that changes by itself, such as an age in milliseconds, says nothing about the copy.
  const isSteady = !isDeepStrictEqual(answerOf(copy, reader), expected);
  return copied === THREW || (isSteady && isDeepStrictEqual(answerOf(original, reader), expected)) ? 'differs' : 'same';
}

function answerOf(instance: object, reader: string): unknown {
  try {
    const member: unknown = Reflect.get(instance, reader);
    const isCall = CONVERSIONS.includes(reader) && typeof member === 'function';
    const answer: unknown = isCall ? member.call(instance) : member;
    // Nobody awaits this promise, and an unhandled rejection would end the process.
    if (types.isPromise(answer)) answer.catch(() => {});
    // Two functions that one line makes are never equal.
    return typeof answer === 'function' ? answer.name : answer;
  } catch {
    return THREW;
  }
}

/** A deep copy that is made as far as it is read, and that notices changes. */
class Sandbox implements ProxyHandler<object> {
  /** Whether the reader came to something that could not be copied. */
  isIncomplete = false;
  readonly #isCopyable: (instance: object) => boolean;
  readonly #copies = new Map<object, object>();
  /** Dates and bytes, which a proxy cannot stand for, each with its original. */
  readonly #clones: [object, object][] = [];
  readonly #written = new Set<unknown>();
  #fieldsLeft = MOST_FIELDS;

  constructor(isCopyable: (instance: object) => boolean) {
    this.#isCopyable = isCopyable;
  }

  copyOfFields(original: object): object {
    const fields = Array.isArray(original) ? [...original] : { ...original };
    const copy = new Proxy(Object.setPrototypeOf(fields, Object.getPrototypeOf(original)), this);
    this.#copies.set(original, copy);
    return copy;
  }

  wasChanged(): boolean {
    return this.#written.size > 0 || this.#clones.some(([clone, original]) => !isDeepStrictEqual(clone, original));
  }

  get(fields: object, key: string | symbol, copy: object): unknown {
    const member: unknown = Reflect.get(fields, key, copy);
    if (!Object.hasOwn(fields, key) || this.#written.has(member)) return member;
    // A function in a field may be bound to the original.
    if (typeof member === 'function' && key !== 'constructor') return this.#giveUp();
    return isObject(member) ? (this.#copies.get(member) ?? this.#copy(member)) : member;
  }

  defineProperty(fields: object, key: string | symbol, property: PropertyDescriptor): boolean {
    const before = Object.getOwnPropertyDescriptor(fields, key);
    if (!before || !Object.is(before.value, property.value)) this.#written.add(property.value);
    return Reflect.defineProperty(fields, key, property);
  }

  deleteProperty(fields: object, key: string | symbol): boolean {
    if (Object.hasOwn(fields, key)) this.#written.add(undefined);
    return Reflect.deleteProperty(fields, key);
  }

  #copy(original: object): object {
    const kind = kindOf(original);
    const isBytes = kind === 'Buffer' || (kind !== 'instance' && types.isTypedArray(original));
    this.#fieldsLeft -= 1 + (isBytes || kind === 'Array' ? (original as []).length : Object.keys(original).length);
    if (this.#fieldsLeft < 0) return this.#giveUp();
    if (kind === 'plain' || kind === 'Array') return this.copyOfFields(original);
    if (kind === 'instance') {
      // A hit has the constant itself, too.
      if (staticInstancesOf(Object.getPrototypeOf(original)).has(original)) return original;
      return this.#isCopyable(original) ? this.copyOfFields(original) : this.#giveUp();
    }
    if (!isBytes && kind !== 'Date') return this.#giveUp();
    const clone = isBytes ? Uint8Array.prototype.slice.call(original) : new Date(original as Date);
    this.#clones.push([clone, original]);
    this.#copies.set(original, clone);
    return clone;
  }

  #giveUp(): never {
    this.isIncomplete = true;
    throw new RangeError('This part of the value is not copied.');
  }
}
