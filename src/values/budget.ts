// The limits of every walk through a value or an argument.
import { types } from 'node:util';

/** Levels of nesting. A walk that runs out of stack before it gets here is refused in the same way. */
export const DEEPEST = 2500;
export const MOST_OBJECTS = 5_000_000;

/** Small values are the common case, and are spared the bookkeeping. */
const UNCOUNTED_OBJECTS = 1000;
const FREE_SIZE = 100_000;
const MOST_GROWTH = 100;
/** This many characters count as much as one field. */
const CHARACTERS = 64;

/**
 * Bounds a walk that writes a value out as a tree, and so repeats a shared object each time it meets it. Forty objects
 * that each hold the next one twice would take for ever, so the tree may be only so much larger than the value.
 */
export class Budget {
  #objects = 0;
  #sizes: Map<object, number> | undefined;
  /**
   * The objects that were met twice, and those inside them. The latter can be new each time, if a getter or `toJSON`
   * makes them.
   */
  #repeats: Set<object | undefined> | undefined;
  #left = FREE_SIZE;

  /** Counts one visit to an object, and tells whether the walk may go on. */
  allows(object: object, holder: object | undefined): boolean {
    if (++this.#objects <= UNCOUNTED_OBJECTS) return true;
    this.#sizes ??= new Map();
    this.#repeats ??= new Set();
    const known = this.#sizes.get(object);
    const size = known ?? ownSizeOf(object);
    this.#sizes.set(object, size);
    if (known !== undefined || this.#repeats.has(holder)) this.#repeats.add(object);
    else this.#left += MOST_GROWTH * size;
    this.#left -= size;
    return this.#left >= 0 && this.#objects <= MOST_OBJECTS;
  }
}

/** The size of an object without the objects that it holds, counted in fields. */
export function ownSizeOf(object: object): number {
  if (ArrayBuffer.isView(object)) return 1 + object.byteLength / CHARACTERS;
  let size = 1;
  const members =
    types.isMap(object) || types.isSet(object) ? [...object.keys(), ...object.values()] : Object.values(object);
  for (const member of members) size += typeof member === 'string' ? 1 + member.length / CHARACTERS : 1;
  return size;
}
