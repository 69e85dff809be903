import { types } from 'node:util';
import { isObject, kindOf } from '../../base/kind.js';
import { areEqual, staticInstancesOf } from '../reflection.js';

/** Whether an instance inside the original has its whole state in its fields. */
export type IsCopyable = (instance: object) => boolean;

/** One sandbox copies at most this many fields, so that trying each of many linked instances stays linear. */
export const MOST_FIELDS = 1000;

/** A deep copy of an instance, which is made as far as it is read, and which notices changes. */
export class Sandbox implements ProxyHandler<object> {
  readonly copy: object;
  /** Whether its reader came to something that could not be copied. */
  isIncomplete = false;
  readonly #isCopyable: IsCopyable;
  readonly #copies = new Map<object, object>();
  /** A proxy cannot stand for a built-in type, so each gets a clone, and is listed here with its first state. */
  readonly #clones: [clone: object, state: unknown[]][] = [];
  /** What its reader has put in fields. */
  #written: Set<unknown> | undefined;
  #fieldsLeft = MOST_FIELDS;

  constructor(original: object, isCopyable: IsCopyable) {
    this.#isCopyable = isCopyable;
    this.copy = this.#copyOfFields(original);
  }

  /** Copies all that is left, and tells whether that could be done. */
  complete(): boolean {
    try {
      for (const copy of this.#copies.values()) Object.values(copy);
      return true;
    } catch {
      return false;
    }
  }

  wasChanged(): boolean {
    return this.#written !== undefined || this.#clones.some(([clone, state]) => !areEqual(stateOf(clone), state));
  }

  get(fields: object, key: string | symbol, copy: object): unknown {
    if (!Object.hasOwn(fields, key)) return Reflect.get(fields, key, copy);
    const member: unknown = fields[key as keyof object];
    if (this.#written?.has(member)) return member;
    // A function in a field may be bound to the original.
    if (typeof member === 'function' && key !== 'constructor') return this.#giveUp();
    return this.#standInFor(member);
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

  readonly #standInFor = (member: unknown): unknown =>
    isObject(member) ? (this.#copies.get(member) ?? this.#copyOf(member)) : member;

  #copyOf(original: object): object {
    const kind = kindOf(original);
    const hasFields = kind === 'plain' || kind === 'instance';
    const { length, size }: { length?: number; size?: number } = hasFields ? Object.keys(original) : original;
    this.#fieldsLeft -= 1 + (length ?? size ?? 0);
    if (this.#fieldsLeft < 0) return this.#giveUp();
    if (kind === 'plain' || kind === 'Array') return this.#copyOfFields(original);
    if (kind === 'instance') {
      // A hit has the constant itself, too.
      if (staticInstancesOf(Object.getPrototypeOf(original)).has(original)) return original;
      return this.#isCopyable(original) ? this.#copyOfFields(original) : this.#giveUp();
    }
    const clone = cloneOf(original, kind) ?? this.#giveUp();
    this.#copies.set(original, clone);
    if (clone instanceof Set) for (const member of original as Set<unknown>) clone.add(this.#standInFor(member));
    if (clone instanceof Map) {
      for (const [key, member] of original as typeof clone) clone.set(this.#standInFor(key), this.#standInFor(member));
    }
    this.#clones.push([clone, stateOf(clone)]);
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

/** A Map or a Set starts empty, because its members may lead back to it. */
function cloneOf(original: object, kind: string): object | undefined {
  // A Buffer's own `slice` does not copy.
  if (types.isTypedArray(original)) return Uint8Array.prototype.slice.call(original);
  if (kind === 'Map') return new Map();
  if (kind === 'Set') return new Set();
  const isMadeFromItsLike = ['Date', 'RegExp', 'URL', 'URLSearchParams'].includes(kind);
  return isMadeFromItsLike ? Reflect.construct(original.constructor, [original]) : undefined;
}

function stateOf(clone: object): unknown[] {
  if (clone instanceof Map) return [...clone.keys(), ...clone.values()];
  if (clone instanceof Set) return [...clone];
  return [String(types.isDate(clone) ? clone.getTime() : clone)];
}
