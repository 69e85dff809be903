// A tag cannot tell two classes of one name and source apart, and a minifier makes many such twins:
//
//     class UserId extends Id {}      both become      class extends t {}
//     class OrderId extends Id {}
//
// A process that has met only `UserId` would revive an `OrderId` as a `UserId`. So a class with a minified name is
// revived only for a loader that has returned that class before, or for a key under which this process wrote it.

import { LRUCache } from 'lru-cache';
import { atMost } from '../../base/bounds.js';
import { MOST_LEARNED } from '../reasons.js';
import { type Class, sourceOf } from '../reflection.js';
import { type Revival, revivalOfFields } from './revival.js';
import { classNameIn } from './tags.js';

/** The call that writes or reads a value. */
export interface Caller {
  serverKey: string;
  /** The name of the decorated method, or else the loader. `get` and `set` have neither. */
  producer?: string | ((...args: never[]) => unknown) | undefined;
}

/** Stands for `get` and `set`. */
export const NO_PRODUCER = '';

/**
 * The caller for whom one value is encoded or decoded. A loader is mostly a new closure, so it is known by its source.
 */
export class Asker {
  readonly serverKey: string;
  readonly method: string | undefined;
  /** The classes that its producer has given, once they have been looked up. */
  produced: WeakSet<object> | undefined;
  #producer: NonNullable<Caller['producer']>;

  constructor(caller: Caller) {
    const { serverKey, producer } = caller;
    this.serverKey = serverKey;
    this.method = methodOf(caller);
    this.#producer = producer ?? NO_PRODUCER;
  }

  get producer(): string {
    if (typeof this.#producer === 'function') this.#producer = sourceOf(this.#producer);
    return this.#producer;
  }
}

/** The decorated method or the cached route that makes a call. */
export function methodOf(caller: Pick<Caller, 'producer'> | undefined): string | undefined {
  return typeof caller?.producer === 'string' ? caller.producer : undefined;
}

/** A class, with one set of fields, that this process has encoded. */
interface Learned {
  revival: Revival;
  /** Once a second class has had the same tag, an entry could be of either. */
  hasTwin: boolean;
  hasMinifiedName: boolean;
}

const MINIFIED_NAME = /^(?:.{1,2}|an unnamed class)$/;
const MOST_KEYS = 10_000;

/** The classes that a store has met in the values that it encoded. */
export class LearnedClasses {
  readonly #byTag = new LRUCache<string, Learned>(atMost(MOST_LEARNED));
  /** The classes that this process last wrote under each key. It may revive them there for any caller. */
  readonly #writtenTo = new LRUCache<string, readonly Learned[]>(atMost(MOST_KEYS));
  readonly #byProducer = new LRUCache<string, WeakSet<object>>(atMost(MOST_KEYS));

  /** False if the tag is also that of another class. */
  learn(tag: string, prototype: object, held: Class | undefined): boolean {
    const known = this.#byTag.get(tag);
    if (known) {
      known.hasTwin ||= known.revival.prototype !== prototype;
      return !known.hasTwin;
    }
    const [revival, hasMinifiedName] = [revivalOfFields(prototype, held), MINIFIED_NAME.test(classNameIn(tag))];
    this.#byTag.set(tag, { revival, hasTwin: false, hasMinifiedName });
    return true;
  }

  noteWritten(tags: readonly string[], asker: Asker): void {
    const { serverKey, producer } = asker;
    const written = tags.map((tag) => this.#byTag.peek(tag)).filter((learned) => learned !== undefined);
    if (written.length > 0) this.#writtenTo.set(serverKey, written);
    let produced = this.#producedBy(asker);
    if (!produced) {
      produced = new WeakSet();
      this.#byProducer.set(producer, produced);
    }
    for (const learned of written) produced.add(learned);
  }

  /** Whether a value with instances has come from this caller's loader yet. */
  hasLoaded(asker: Asker): boolean {
    return this.#producedBy(asker) !== undefined;
  }

  /**
   * `undefined` if the class is unknown, and `null` if it is known but the entry may hold a twin of it. Without an
   * asker, only a twin that this process has met is a reason for doubt.
   */
  revivalOf(tag: string, asker: Asker | undefined): Revival | null | undefined {
    const learned = this.#byTag.get(tag);
    if (!learned) return undefined;
    return !learned.hasTwin && (!asker || this.#isExpected(learned, asker)) ? learned.revival : null;
  }

  #isExpected(learned: Learned, asker: Asker): boolean {
    if (this.#producedBy(asker)?.has(learned)) return true;
    // A class whose name is not minified seldom has a twin. So `get` may revive it, and so may anybody once `set` has
    // stored it.
    if (
      !learned.hasMinifiedName &&
      (asker.producer === NO_PRODUCER || this.#byProducer.get(NO_PRODUCER)?.has(learned))
    ) {
      return true;
    }
    return this.#writtenTo.get(asker.serverKey)?.includes(learned) ?? false;
  }

  #producedBy(asker: Asker): WeakSet<object> | undefined {
    asker.produced ??= this.#byProducer.get(asker.producer);
    return asker.produced;
  }
}
