import { types } from 'node:util';
import { MemcachedError, show } from '../../base/errors.js';
import { classNameOf } from '../../base/kind.js';
import { warn } from '../../base/warnings.js';
import { verdictOn, verdictOnProperties } from '../guess/verdict.js';
import type { Verdict } from '../reasons.js';
import { areEqual, type Class, heldClassOf, staticInstancesOf } from '../reflection.js';
import { type Asker, LearnedClasses } from './learned.js';
import type { ListedClass } from './listed.js';
import { type Revival, revivalOfConstant, revivalOfFields } from './revival.js';
import { readConstantTag, startOfLearnedTag, TAG, tagOfConstant, tagOfLearned, tagOfListed } from './tags.js';

/** How to store an object that is no plain data. */
export interface Plan {
  tag: string;
  /** Gives the state. Without it, the state is the object's fields. */
  encode: ((object: object) => unknown) | undefined;
}

/** An instance as data. */
export interface Reduced {
  tag: string;
  state: unknown;
}

export function reduce(instance: object, { tag, encode }: Plan): Reduced {
  return { tag, state: encode ? encode(instance) : { ...instance } };
}

/** What is kept for each class whose fields are stored. */
interface ClassRecord {
  listed: ListedClass | undefined;
  constants: ReadonlyMap<unknown, string>;
  /** Hashing is slow, and the instances of a class mostly have one of a few sets of fields. */
  recent: { fields: readonly string[]; held: Class | undefined; plan: Plan }[];
  hasPassed: boolean;
}

const MOST_RECENT = 16;

/** The classes that one store can store and revive: those that were listed, and those that it has encoded. */
export class ClassRegistry {
  readonly learned: LearnedClasses = new LearnedClasses();
  readonly #listed: ReadonlyMap<object, ListedClass>;
  readonly #learns: boolean;
  readonly #codecs = new Map<ListedClass, Plan>();
  readonly #tested: ListedClass[];
  readonly #revivals = new Map<string, Revival>();
  readonly #records = new WeakMap<object, ClassRecord>();
  /** The listed classes by their source, to read the entries of a process that did not list them. */
  #revivalsBySource: Map<string, Revival | undefined> | undefined;

  constructor(listed: ReadonlyMap<object, ListedClass>, learns: boolean) {
    this.#listed = listed;
    this.#learns = learns;
    this.#tested = [...listed.values()].filter(({ test }) => test);
    for (const [prototype, item] of listed) {
      const { type, codec } = item;
      const tag = tagOfListed(item);
      if (codec) {
        this.#codecs.set(item, { tag, encode: (object) => run(item, 'encode', () => codec.encode(object)) });
        this.#revivals.set(tag, { prototype: undefined, finish: (state) => codec.decode(state) });
      } else {
        this.#revivals.set(tag, revivalOfFields(prototype));
        this.#revivals.set(tagOfListed(item, true), revivalOfFields(prototype, type));
      }
    }
  }

  /** The plan for an object of any kind that has an `encode`. `encodedBy` is the plan whose state the object is, if any. */
  codecFor(object: object, encodedBy?: Plan): Plan | undefined {
    // The fields of an instance have to stay fields, and what an `encode` gave must not go through it again.
    if (this.#codecs.size === 0 || (encodedBy && !encodedBy.tag.startsWith(TAG.codec))) return undefined;
    const byType = this.#codecs.get(this.#listed.get(Object.getPrototypeOf(object))!);
    if (byType) return byType;
    for (const item of this.#tested) {
      const plan = this.#codecs.get(item);
      if (plan !== encodedBy && run(item, 'test', () => item.test!(object))) return plan;
    }
    return undefined;
  }

  /** The plan for an instance without an `encode`, or else why a copy of it would be broken. */
  planFor(instance: object): Plan | Verdict {
    const prototype: object = Object.getPrototypeOf(instance);
    const record = this.#recordOf(prototype);
    const constant = record.constants.size > 0 ? record.constants.get(instance) : undefined;
    const verdict = this.#verdictOn(instance, record);
    // A constant comes back as itself, so it does not matter what a copy would answer.
    const isAboutCopy = verdict?.reason === 'outside-state' || verdict?.reason === 'copy-differs';
    if (verdict && !(isAboutCopy && constant !== undefined)) return this.#codecForNamesake(instance) ?? verdict;
    const plan = this.#planOfFields(instance, prototype, record);
    return constant !== undefined && 'tag' in plan ? { ...plan, tag: tagOfConstant(constant, plan.tag) } : plan;
  }

  /**
   * The plan for an argument. It is stricter, because state that a hit can do without may still tell two arguments
   * apart.
   */
  planForKey(instance: object): Plan | Verdict {
    const plan = this.codecFor(instance) ?? this.planFor(instance);
    if (!('tag' in plan) || plan.tag.startsWith(TAG.codec) || plan.tag.startsWith(TAG.constant)) return plan;
    return verdictOnProperties(instance) ?? verdictOn(instance, 'listed-unread') ?? plan;
  }

  listsFieldsOf(instance: object): boolean {
    const listed = this.#listed.get(Object.getPrototypeOf(instance));
    return listed !== undefined && !listed.codec;
  }

  /** Notes who produced a value with these tags. */
  noteWritten(tags: readonly string[], asker: Asker): void {
    if (tags.length === 0) return;
    const classTags = tags.map((tag) => (tag.startsWith(TAG.constant) ? readConstantTag(tag)[1] : tag));
    this.learned.noteWritten(classTags, asker);
  }

  /** `undefined` if this process does not know the class, or cannot be sure that the caller means it. */
  revivalOf(tag: string, asker?: Asker): Revival | undefined {
    const known = this.#revivals.get(tag) ?? this.learned.revivalOf(tag, asker);
    if (known) return known;
    if (tag.startsWith(TAG.learned)) return this.#revivalBySource(tag, known === null);
    if (!tag.startsWith(TAG.constant)) return undefined;
    const [name, classTag] = readConstantTag(tag);
    const revival = this.revivalOf(classTag, asker);
    return revival?.prototype && revivalOfConstant(name, revival);
  }

  #recordOf(prototype: object): ClassRecord {
    let record = this.#records.get(prototype);
    if (!record) {
      const [listed, constants] = [this.#listed.get(prototype), staticInstancesOf(prototype)];
      record = { listed, constants, recent: [], hasPassed: false };
      this.#records.set(prototype, record);
    }
    return record;
  }

  #verdictOn(instance: object, record: ClassRecord): Verdict | undefined {
    const { listed } = record;
    if (!listed) return this.#learns ? verdictOn(instance) : { reason: 'unlisted' };
    // Without the source, every getter has to be tried. That is slow, so it is done only for the first instance.
    const isSpared = !this.#learns && record.hasPassed && !types.isProxy(instance) && !verdictOnProperties(instance);
    const verdict = isSpared ? undefined : verdictOn(instance, this.#learns ? 'listed' : 'listed-unread');
    if (verdict) return verdict;
    if (!record.hasPassed && this.#learns) warnOfPrivateFields(instance, listed);
    record.hasPassed = true;
    const symbols = Object.getOwnPropertySymbols(instance);
    const hasSymbolField = symbols.some((key) => Object.prototype.propertyIsEnumerable.call(instance, key));
    return hasSymbolField ? { reason: 'symbol-key' } : undefined;
  }

  /** A library may export one class and make instances of another with that name, as zod does with `ZodError`. */
  #codecForNamesake(instance: object): Plan | undefined {
    const name = classNameOf(instance);
    return [...this.#codecs].find(([{ type }]) => type && type.name === name && instance instanceof type)?.[1];
  }

  #planOfFields(instance: object, prototype: object, { listed, recent }: ClassRecord): Plan | Verdict {
    const held = heldClassOf(instance);
    // The clones of a Decimal class share one listed name. They are stored under a hash instead, if the source may be
    // read.
    const isNamed = listed && (!held || !this.#learns);
    if (isNamed && held && held !== listed.type) return { reason: 'unlisted' };
    const fields = isNamed ? [] : Object.keys(instance);
    let plan: Plan | undefined;
    for (const known of recent) if (known.held === held && areEqual(known.fields, fields)) plan = known.plan;
    if (!plan) {
      const tag = isNamed ? tagOfListed(listed, held !== undefined) : tagOfLearned(prototype, held, fields);
      plan = { tag, encode: held && withoutHeldClass };
      if (recent.unshift({ fields, held, plan }) > MOST_RECENT) recent.pop();
    }
    return isNamed || this.learned.learn(plan.tag, prototype, held) ? plan : { reason: 'twin' };
  }

  /**
   * Revives another process's unlisted class as the listed one with that source, unless this process knows a twin of
   * it.
   */
  #revivalBySource(tag: string, isInDoubt: boolean): Revival | undefined {
    if (!this.#learns) return undefined;
    this.#revivalsBySource ??= revivalsBySource(this.#listed.values());
    const revival = this.#revivalsBySource.get(tag.slice(0, tag.lastIndexOf(':') + 1));
    if (!isInDoubt) return revival;
    const learned = this.learned.revivalOf(tag, undefined);
    return learned?.prototype === revival?.prototype ? revival : undefined;
  }
}

function withoutHeldClass(instance: object): object {
  return { ...instance, constructor: null };
}

function revivalsBySource(classes: Iterable<ListedClass>): Map<string, Revival | undefined> {
  const revivals = new Map<string, Revival | undefined>();
  for (const { type } of classes) {
    for (const held of type ? [undefined, type] : []) {
      const start = startOfLearnedTag(type!.prototype, held);
      // If two listed classes have one identity, an entry could be of either.
      revivals.set(start, revivals.has(start) ? undefined : revivalOfFields(type!.prototype, held));
    }
  }
  return revivals;
}

/**
 * An ordinary method cannot be tried on a copy, because it might save or delete something. Refusing the class would
 * break the apps that list it and never call such a method on a hit, so it is cached, and its owner is told.
 */
function warnOfPrivateFields(instance: object, { type }: ListedClass): void {
  if (verdictOn(instance)?.reason !== 'private-fields') return;
  warn(
    `The listed class ${type!.name} has private fields, which a hit does not have, so a method that uses them fails ` +
      `on a hit. Say how to store it with classes: [{ type: ${type!.name}, encode, decode }].`,
    'CODEC',
  );
}

function run({ name }: ListedClass, role: 'encode' | 'test', work: () => unknown): unknown {
  try {
    return work();
  } catch (cause) {
    // Its message may quote the value, so it is left out of ours.
    throw new MemcachedError('CODEC', `The value cannot be cached, because the ${role} of ${show(name)} threw.`, {
      cause,
    });
  }
}
