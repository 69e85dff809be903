import { LRUCache } from 'lru-cache';
import { MemcachedError, show } from '../base/errors.js';
import { type Class, classIdentityOf, constantsOf, hashOf, sourceOf } from './class-identity.js';
import type { ListedClass } from './classes.js';
import { readerOfOutsideState, readerThatDiffers } from './copy-check.js';
import { hiddenStateOf, holdsItsConstructor, LIVE, PRIVATE, PROXY } from './hidden-state.js';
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
  /** The listed classes of which an instance has passed the comparison with its copy. */
  readonly #compared = new Set<ListedClass>();
  /** For entries of a writer that did not list one of the listed classes: by the part of the tag that names the class. */
  #reviversByIdentity: Map<string, Reviver | undefined> | undefined;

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
    const loss = listed ? this.#lossOfListed(instance, listed) : hiddenStateOf(instance);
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
    this.#reviversByIdentity ??= reviversByIdentity(this.#listed.values());
    return this.#reviversByIdentity.get(tag.slice(0, tag.lastIndexOf(':') + 1));
  }

  /** Listing a class vouches for its hidden state, unless a copy is seen to behave differently. */
  #lossOfListed(instance: object, listed: ListedClass): string | undefined {
    const hidden = hiddenStateOf(instance);
    if (hidden === PROXY || hidden === LIVE) return hidden;
    const isFirst = !this.#compared.has(listed);
    // Hidden state may matter in one instance and not in another, so each one that has any is compared.
    if (hidden === undefined && !isFirst) return undefined;
    const reader = hidden === undefined ? readerOfOutsideState(instance, 'everything') : readerThatDiffers(instance);
    if (reader !== undefined) return `its ${reader} would be different in a copy`;
    if (hidden === PRIVATE && isFirst) warnOfPrivateFields(listed);
    this.#compared.add(listed);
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
  const variant = held ? `~${hashOf([sourceOf(held), constantsOf(held, 'number')])}` : '';
  return `${TAG.learned}${encodeURIComponent(classIdentityOf(prototype))}${variant}:`;
}

function reviversByIdentity(classes: Iterable<ListedClass>): Map<string, Reviver | undefined> {
  const revivers = new Map<string, Reviver | undefined>();
  for (const { type } of classes) {
    for (const held of [undefined, type]) {
      const start = startOfTag(type.prototype, held);
      // If two listed classes have one identity, an entry could be of either.
      revivers.set(start, revivers.has(start) ? undefined : reviverOfFields(type.prototype, held));
    }
  }
  return revivers;
}

/**
 * An ordinary method cannot be tried on a copy, because it might save or delete something. Refusing the class would
 * break the apps that list it and never call such a method on a hit, so it is cached, and its owner is told.
 */
function warnOfPrivateFields({ type }: ListedClass): void {
  process.emitWarning(
    `The listed class ${type.name} has private fields, which a hit does not have, so a method that uses them fails on ` +
      `a hit. Say how to store it with classes: [{ type: ${type.name}, encode, decode }].`,
    { type: 'MemcachedWarning', code: 'CODEC' },
  );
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
