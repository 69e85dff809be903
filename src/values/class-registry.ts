import { LRUCache } from 'lru-cache';
import { MemcachedError, show } from '../base/errors.js';
import { type Class, classIdentityOf, hashOf, sourceOf, staticsOf } from './class-identity.js';
import type { ListedClass } from './classes.js';
import { differenceOfCopy } from './copy-check.js';
import { hiddenStateOf, holdsItsConstructor, LIVE, PROXY } from './hidden-state.js';
import { areEqual } from './shape-table.js';

/** An instance as data. */
export interface Reduced {
  /** Stored with the state, to find the class again. It starts with one of `TAG`. */
  tag: string;
  state: unknown;
}

/** Makes an instance of its stored state. */
export type Reviver = (state: unknown) => unknown;

/** How each kind of tag starts. Tags are stored, so these never change. */
export const TAG = { listed: 'class:', codec: 'codec:', learned: 'learned:' } as const;

export const TWIN = 'another class has the same name, source and fields';

/** A class, with one set of fields, that this process has encoded. */
interface Learned {
  prototype: object;
  /** `undefined` once a second class has had the same tag, since an entry could then be of either. */
  revive: Reviver | undefined;
}

/** Instances that serve as dictionaries have ever new fields. A forgotten tag costs one miss. */
const MOST_LEARNED = 10_000;

/** The classes that one store can restore: those that were listed, and those that it has encoded. */
export class ClassRegistry {
  readonly #listed: ReadonlyMap<object, ListedClass>;
  readonly #listedRevivers = new Map<string, Reviver>();
  /** Bounded with `maxSize`, because `max` would reserve all its memory for every store at once. */
  readonly #learned = new LRUCache<string, Learned>({ maxSize: MOST_LEARNED, sizeCalculation: () => 1 });
  /** Hashing is slow, and the instances of a class mostly have the same fields as the one before. */
  readonly #lastTags = new WeakMap<object, { fields: string[]; tag: string }>();
  readonly #checkedCopies = new WeakSet<object>();

  constructor(listed: ReadonlyMap<object, ListedClass>) {
    this.#listed = listed;
    for (const [prototype, entry] of listed) {
      this.#listedRevivers.set(tagOfListed(entry), entry.codec?.decode ?? reviverOfFields(prototype, undefined));
    }
  }

  hasCodecFor(prototype: object): boolean {
    return this.#listed.get(prototype)?.codec !== undefined;
  }

  /** The instance as data, or else the reason why a copy of it would be broken. */
  reduce(instance: object): Reduced | string {
    const prototype: object = Object.getPrototypeOf(instance);
    const listed = this.#listed.get(prototype);
    if (listed?.codec) return { tag: tagOfListed(listed), state: runEncode(listed, instance) };
    const loss = listed ? this.#lossOfListed(instance, prototype) : hiddenStateOf(instance);
    if (loss !== undefined) return loss;
    // A function cannot be stored. The field keeps its place, and gets its class back from the reviver.
    if (holdsItsConstructor(instance)) {
      return this.#learn({ ...instance, constructor: null }, prototype, instance.constructor as Class);
    }
    return listed ? { tag: tagOfListed(listed), state: { ...instance } } : this.#learn({ ...instance }, prototype);
  }

  /** `undefined` if this process has not met the class. */
  reviverOf(tag: string): Reviver | undefined {
    if (!tag.startsWith(TAG.learned)) return this.#listedRevivers.get(tag);
    const learned = this.#learned.get(tag);
    if (learned) return learned.revive;
    // The writer did not list the class. A process that does list it accepts it with any fields.
    const revivers = [...this.#listed].flatMap(([prototype, { type }]) =>
      [undefined, type]
        .filter((held) => tag.startsWith(startOfTag(prototype, held)))
        .map((held) => reviverOfFields(prototype, held)),
    );
    return revivers.length === 1 ? revivers[0] : undefined;
  }

  /** Listing a class vouches for its hidden state, unless a copy is seen to behave differently. */
  #lossOfListed(instance: object, prototype: object): string | undefined {
    const hidden = hiddenStateOf(instance);
    if (hidden === PROXY || hidden === LIVE) return hidden;
    // Hidden state may matter in one instance and not in another, so each one that has any is compared.
    if (hidden === undefined && this.#checkedCopies.has(prototype)) return undefined;
    const reader = differenceOfCopy(instance, 'everything');
    if (reader !== undefined) return `its ${reader} would be different in a copy`;
    this.#checkedCopies.add(prototype);
    return undefined;
  }

  #learn(state: object, prototype: object, held?: Class): Reduced | string {
    const fields = Object.keys(state);
    let last = this.#lastTags.get(held ?? prototype);
    if (!last || !areEqual(last.fields, fields)) {
      // Two entities that only declare fields may have the same name and source, so the fields are part of the tag.
      last = { fields, tag: startOfTag(prototype, held) + hashOf(fields.toSorted()) };
      this.#lastTags.set(held ?? prototype, last);
    }
    const { tag } = last;
    const learned = this.#learned.get(tag);
    if (!learned) this.#learned.set(tag, { prototype, revive: reviverOfFields(prototype, held) });
    else if (learned.prototype !== prototype) learned.revive = undefined;
    return learned && !learned.revive ? TWIN : { tag, state };
  }
}

function tagOfListed({ name, codec }: ListedClass): string {
  return (codec ? TAG.codec : TAG.listed) + encodeURIComponent(name);
}

function startOfTag(prototype: object, held: Class | undefined): string {
  // The clones of a Decimal class share one prototype, and differ in static numbers such as the precision.
  const variant = held ? `~${hashOf([sourceOf(held), staticsOf(held, 'number')])}` : '';
  return `${TAG.learned}${encodeURIComponent(classIdentityOf(prototype))}${variant}:`;
}

function runEncode({ name, codec }: ListedClass, instance: object): unknown {
  try {
    return codec!.encode(instance);
  } catch (cause) {
    // Its message may quote the value, so it is left out of ours.
    throw new MemcachedError('CODEC', `The value cannot be cached, because the encode of ${show(name)} threw.`, {
      cause,
    });
  }
}

/** The prototype comes after the fields, so that no setter or constructor runs. */
function reviverOfFields(prototype: object, held: Class | undefined): Reviver {
  return (fields) => {
    // An instance in a cycle is revived twice. Anything else here is a damaged payload.
    const present: unknown = Object.getPrototypeOf(fields);
    if (present !== Object.prototype && present !== prototype) throw new TypeError('These are not fields.');
    if (held) (fields as object).constructor = held;
    return Object.setPrototypeOf(fields, prototype);
  };
}
