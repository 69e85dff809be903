import { types } from 'node:util';
import { classNameOf } from '../base/kind.js';
import { type ClassRegistry, TAG } from './class-registry.js';
import { areEqual, isShape, MOST_SHAPES, type Shape } from './shape-table.js';

/** The numbers of our MessagePack extensions. They are stored, so they never change. */
export const EXTENSION = { instance: 5, buffer: 4, sameDate: 3, date: 2, text: 1 } as const;

type PlaceholderClass = new (content: unknown) => { content: unknown };

// msgpackr picks an extension by the class of an object, so each has a class. They are written out, because classes
// that one function makes share their optimised code, and are then several times slower to construct.
export const Placeholder: Record<keyof typeof EXTENSION, PlaceholderClass> = {
  instance: class {
    constructor(readonly content: unknown) {}
  },
  buffer: class {
    constructor(readonly content: unknown) {}
  },
  sameDate: class {
    constructor(readonly content: unknown) {}
  },
  date: class {
    constructor(readonly content: unknown) {}
  },
  text: class {
    constructor(readonly content: unknown) {}
  },
};

const DEEPEST = 64;

/** A copy of a value that holds only what msgpackr brings back exactly. The rest is replaced with placeholders. */
export class PackedTree {
  /** False if the value needs another form. The other fields then mean nothing. */
  fits = true;
  readonly root: unknown;
  readonly shapes: Shape[] = [];
  readonly tags: string[] = [];
  readonly buffers: Buffer[] = [];
  text = '';
  readonly #classes: ClassRegistry;
  readonly #seen = new Set<object>();
  #dates: Map<Date, number> | undefined;
  #enclosingInstances = 0;

  constructor(value: object, classes: ClassRegistry) {
    this.#classes = classes;
    this.root = this.#copy(value, 0);
    // UTF-8 cannot hold half a surrogate pair.
    this.fits &&= this.text.isWellFormed();
  }

  #copy(value: unknown, depth: number): unknown {
    if (typeof value === 'string') {
      this.text += value;
      return new Placeholder.text(value.length);
    }
    if (typeof value === 'number') return Object.is(value, -0) ? this.#giveUp() : value;
    if (typeof value === 'object') return value === null ? null : this.#copyObject(value, depth);
    if (typeof value === 'bigint') return BigInt.asIntN(64, value) === value ? value : this.#giveUp();
    return typeof value === 'boolean' || value === undefined ? value : this.#giveUp();
  }

  #copyObject(value: object, depth: number): unknown {
    if (!this.fits || depth > DEEPEST || (this.#enclosingInstances > 0 && types.isProxy(value))) return this.#giveUp();
    const prototype: object | null = Object.getPrototypeOf(value);
    if (prototype === Object.prototype) return this.#isNew(value) && this.#copyFields(value, depth);
    if (prototype === Array.prototype) return this.#isNew(value) && this.#copyArray(value as unknown[], depth);
    if (prototype === null) return this.#giveUp();
    // Names, because under Jest the objects that Node makes have the prototypes of another realm.
    const name = this.#classes.hasCodecFor(prototype) ? '' : classNameOf(value);
    if (name === 'Date' && types.isDate(value)) return this.#copyDate(value);
    if (!this.#isNew(value)) return undefined;
    if (name === undefined) return this.#copyFields(value, depth);
    if (name === 'Array' && Array.isArray(value)) return this.#copyArray(value, depth);
    if (name !== 'Buffer' || !Buffer.isBuffer(value)) return this.#copyInstance(value, depth);
    this.buffers.push(value);
    return new Placeholder.buffer(value.length);
  }

  /** A tree cannot say that two of its branches are the same object. */
  #isNew(value: object): boolean {
    const count = this.#seen.size;
    if (this.#seen.add(value).size === count) this.#giveUp();
    return this.fits;
  }

  #copyFields(value: object, depth: number): unknown {
    if (Object.getOwnPropertySymbols(value).length > 0) return this.#giveUp();
    const copy: Record<string, unknown> = { ...value };
    const keys = Object.keys(copy);
    if (!this.#addShape(keys)) return this.#giveUp();
    // for…in is the quickest way through an object. After its own keys it lists what somebody added to Object.prototype.
    let ownKeysLeft = keys.length;
    for (const key in copy) {
      if (ownKeysLeft-- === 0) break;
      const member = copy[key];
      // Any number but -0 stays as it is, and writing it back would cost time.
      if (typeof member !== 'number' || member === 0) copy[key] = this.#copy(member, depth + 1);
    }
    return copy;
  }

  #addShape(keys: string[]): boolean {
    for (const shape of this.shapes) {
      if (areEqual(shape, keys)) return true;
    }
    // Keys that start with a digit are ids, so a table made for them would never be used again.
    return isShape(keys) && !/^\d/.test(keys[0] ?? '') && this.shapes.push(keys) <= MOST_SHAPES;
  }

  #copyArray(array: unknown[], depth: number): unknown {
    // The values include an array's other fields and leave out its holes. MessagePack has neither.
    const copy = Object.values(array);
    if (copy.length !== array.length) return this.#giveUp();
    for (let index = 0; index < copy.length; index++) {
      copy[index] = index in array ? this.#copy(copy[index], depth + 1) : this.#giveUp();
    }
    return copy;
  }

  /** One `now` often fills several fields, which should not cost a value this form. */
  #copyDate(date: Date): unknown {
    if (Object.keys(date).length > 0) return this.#giveUp();
    this.#dates ??= new Map();
    const index = this.#dates.get(date);
    if (index !== undefined) return new Placeholder.sameDate(index);
    this.#dates.set(date, this.#dates.size);
    return new Placeholder.date(date.getTime());
  }

  #copyInstance(instance: object, depth: number): unknown {
    const reduced = this.#classes.reduce(instance);
    // Listed classes stay in the form of the first release, so that its processes can go on reading them.
    if (typeof reduced === 'string' || reduced.tag.startsWith(TAG.listed)) return this.#giveUp();
    if (!this.tags.includes(reduced.tag)) this.tags.push(reduced.tag);
    this.#enclosingInstances++;
    const state = this.#copy(reduced.state, depth + 1);
    this.#enclosingInstances--;
    return new Placeholder.instance([this.tags.indexOf(reduced.tag), state]);
  }

  #giveUp(): undefined {
    this.fits = false;
    return undefined;
  }
}
