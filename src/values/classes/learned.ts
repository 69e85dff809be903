// A tag cannot tell two classes of one name and source apart, and a minifier makes many such twins:
//
//     class UserId extends Id {}      both become      class extends t {}
//     class OrderId extends Id {}
//
// A process that has met only the one would revive the other's entries as that one. So it also goes by who is asking.
import { LRUCache } from 'lru-cache';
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

/** A caller, for the time that one value takes. A loader is mostly a new closure, so it is known by its source. */
export class Asker {
  readonly serverKey: string;
  readonly method: string | undefined;
  readonly hasProducer: boolean;
  #producer: Caller['producer'];

  constructor(caller: Caller) {
    const { serverKey, producer } = caller;
    this.serverKey = serverKey;
    this.method = methodOf(caller);
    this.hasProducer = producer !== undefined;
    this.#producer = producer;
  }

  get producer(): string | undefined {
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
  /** Who has written it. `undefined` stands for `set`. */
  producers: Set<string | undefined>;
}

const MINIFIED_NAME = /^(?:.{1,2}|an unnamed class)$/;
const MOST_KEYS = 10_000;
/** Bounded with `maxSize`, because `max` would reserve all its memory for every store at once. */
const bounded = (maxSize: number) => ({ maxSize, sizeCalculation: () => 1 });

/** The classes that a store has met in the values that it encoded. */
export class LearnedClasses {
  readonly #byTag = new LRUCache<string, Learned>(bounded(MOST_LEARNED));
  /** What this process last wrote under a key, it may revive there for any caller. */
  readonly #writtenTo = new LRUCache<string, readonly Learned[]>(bounded(MOST_KEYS));
  readonly #producers = new LRUCache<string, true>(bounded(MOST_KEYS));

  /** False if the tag is also that of another class. */
  learn(tag: string, prototype: object, held: Class | undefined): boolean {
    const known = this.#byTag.get(tag);
    if (known) {
      known.hasTwin ||= known.revival.prototype !== prototype;
      return !known.hasTwin;
    }
    const [revival, hasMinifiedName] = [revivalOfFields(prototype, held), MINIFIED_NAME.test(classNameIn(tag))];
    this.#byTag.set(tag, { revival, hasTwin: false, hasMinifiedName, producers: new Set() });
    return true;
  }

  noteWritten(tags: readonly string[], { serverKey, producer }: Asker): void {
    const written = tags.map((tag) => this.#byTag.peek(tag)).filter((learned) => learned !== undefined);
    for (const { producers } of written) producers.add(producer);
    if (written.length > 0) this.#writtenTo.set(serverKey, written);
    if (producer !== undefined) this.#producers.set(producer, true);
  }

  /** Whether a value with instances has come from this caller's loader yet. */
  hasLoaded(asker: Asker): boolean {
    return this.#producers.has(asker.producer ?? '');
  }

  /** `null` if this process has met the class, but the entry may be of another. Without an asker, only a twin counts. */
  revivalOf(tag: string, asker: Asker | undefined): Revival | null | undefined {
    const learned = this.#byTag.get(tag);
    if (!learned) return undefined;
    return !learned.hasTwin && (!asker || this.#isExpected(learned, asker)) ? learned.revival : null;
  }

  #isExpected(learned: Learned, asker: Asker): boolean {
    const { producers, hasMinifiedName } = learned;
    if (!hasMinifiedName && (!asker.hasProducer || producers.has(undefined))) return true;
    return producers.has(asker.producer) || (this.#writtenTo.get(asker.serverKey)?.includes(learned) ?? false);
  }
}
