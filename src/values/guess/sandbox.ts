import { isDeepStrictEqual, types } from 'node:util';
import { isObject, kindOf } from '../../base/kind.js';
import { staticInstancesOf } from '../reflection.js';

/** Whether an instance inside the original has its whole state in its fields. */
export type IsCopyable = (instance: object) => boolean;

/** One sandbox copies at most this many fields, so that trying each of many linked instances stays linear. */
const MOST_FIELDS = 1000;

/** A deep copy of an instance, which is made as far as it is read, and which notices changes. */
export class Sandbox implements ProxyHandler<object> {
  readonly copy: object;
  /** Whether its reader came to something that could not be copied. */
  isIncomplete = false;
  readonly #isCopyable: IsCopyable;
  readonly #copies = new Map<object, object>();
  /** Dates and bytes, which a proxy cannot stand for, each with its original. */
  readonly #clones: [object, object][] = [];
  /** What its reader has put in fields. */
  #written: Set<unknown> | undefined;
  #fieldsLeft = MOST_FIELDS;

  constructor(original: object, isCopyable: IsCopyable) {
    this.#isCopyable = isCopyable;
    this.copy = this.#copyOfFields(original);
  }

  wasChanged(): boolean {
    return this.#written !== undefined || this.#clones.some(([clone, original]) => !isDeepStrictEqual(clone, original));
  }

  get(fields: object, key: string | symbol, copy: object): unknown {
    if (!Object.hasOwn(fields, key)) return Reflect.get(fields, key, copy);
    const member: unknown = fields[key as keyof object];
    if (this.#written?.has(member)) return member;
    // A function in a field may be bound to the original.
    if (typeof member === 'function' && key !== 'constructor') return this.#giveUp();
    return isObject(member) ? (this.#copies.get(member) ?? this.#copyOf(member)) : member;
  }

  defineProperty(fields: object, key: string | symbol, property: PropertyDescriptor): boolean {
    const before = Object.getOwnPropertyDescriptor(fields, key);
    if (!before || !Object.is(before.value, property.value)) this.#noteWrite(property.value);
    return Reflect.defineProperty(fields, key, property);
  }

  deleteProperty(fields: object, key: string | symbol): boolean {
    if (Object.hasOwn(fields, key)) this.#noteWrite(undefined);
    return Reflect.deleteProperty(fields, key);
  }

  #noteWrite(value: unknown): void {
    this.#written ??= new Set();
    this.#written.add(value);
  }

  #copyOf(original: object): object {
    const kind = kindOf(original);
    const isBytes = kind !== 'instance' && types.isTypedArray(original);
    this.#fieldsLeft -= 1 + (isBytes || kind === 'Array' ? (original as []).length : Object.keys(original).length);
    if (this.#fieldsLeft < 0) return this.#giveUp();
    if (kind === 'plain' || kind === 'Array') return this.#copyOfFields(original);
    if (kind === 'instance') {
      // A hit has the constant itself, too.
      if (staticInstancesOf(Object.getPrototypeOf(original)).has(original)) return original;
      return this.#isCopyable(original) ? this.#copyOfFields(original) : this.#giveUp();
    }
    if (!isBytes && kind !== 'Date') return this.#giveUp();
    // A Buffer's own `slice` does not copy.
    const clone = isBytes ? Uint8Array.prototype.slice.call(original) : new Date(original as Date);
    this.#clones.push([clone, original]);
    this.#copies.set(original, clone);
    return clone;
  }

  #copyOfFields(original: object): object {
    const fields = Array.isArray(original) ? [...original] : { ...original };
    const copy = new Proxy(Object.setPrototypeOf(fields, Object.getPrototypeOf(original)), this);
    this.#copies.set(original, copy);
    return copy;
  }

  #giveUp(): never {
    this.isIncomplete = true;
    throw new RangeError('This part of the value is not copied.');
  }
}
