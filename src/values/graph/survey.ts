import { types } from 'node:util';
import { isObject, kindOf } from '../../base/kind.js';
import { DEEPEST, MOST_OBJECTS } from '../budget.js';
import { type ClassRegistry, type Plan, type Reduced, reduce } from '../classes/registry.js';
import { TAG } from '../classes/tags.js';
import { MOST_LEARNED, type Verdict } from '../reasons.js';
import { isStackOverflow, refusal, type Step } from '../refusal.js';

/** A property that `Object.keys` does not list. A symbol is given by its key in the global registry. */
export type HiddenProperty = [holder: object, key: string, isSymbol: boolean, property: PropertyDescriptor];

/**
 * This property only says how to print its holder, so it is left out without a warning. Prisma puts it on some rows.
 */
const INSPECT = Symbol.for('nodejs.util.inspect.custom');
export const KINDS_WITH_HIDDEN_PROPERTIES: readonly string[] = ['plain', 'Array', 'Date', 'Map', 'Set'];
/** JSON repeats an object that occurs twice. Beyond this growth, the form that stores it once is the better one. */
const MOST_JSON_GROWTH = 4;
const CHARACTERS_PER_FIELD = 16;

/** Goes through a whole value, each object once. It throws for any part that would not come back as it is. */
export class Survey {
  readonly instances: Map<unknown, Reduced> = new Map();
  readonly tags: Set<string> = new Set();
  readonly hidden: HiddenProperty[] = [];
  /** The names of the hidden properties that cannot be stored. */
  readonly dropped: string[] = [];
  /** Whether JSON would bring the value back as it is. */
  isJson = true;
  readonly #classes: ClassRegistry;
  /** The size of each object, written out as a tree. It is infinite while the walk is inside it, and so for a cycle. */
  readonly #treeSizes = new Map<object, number>();
  readonly #path: Step[] = [];
  readonly #holders: object[] = [];
  readonly #unvisited: [holder: object, key: string | symbol][] = [];
  /** While a hidden property is visited: the objects that it has added, to be forgotten if it is dropped. */
  #added: object[] | undefined;
  /** The objects that lead to something that a hidden property could not hold. Each is walked only once. */
  readonly #unstorable = new Set<unknown>();
  #enclosingInstances = 0;
  #objects = 0;
  #size = 0;

  constructor(value: unknown, classes: ClassRegistry) {
    this.#classes = classes;
    const treeSize = this.#visit(value);
    if (treeSize > MOST_JSON_GROWTH * this.#size) this.isJson = false;
    for (const [holder, key] of this.#unvisited) this.#visitHidden(holder, key);
    if (this.hidden.length > 0) this.isJson = false;
  }

  /** Gives the size of the value as a tree. */
  #visit(value: unknown, encodedBy?: Plan): number {
    if (!isObject(value)) return this.#visitPrimitive(value);
    const known = this.#treeSizes.get(value);
    if (known === Infinity && this.instances.get(value)?.tag.startsWith(TAG.codec) && this.#holders.includes(value)) {
      this.#refuse({ reason: 'encode-cycle' }, value);
    }
    if (known !== undefined) return known;
    if (this.#added && this.#unstorable.has(value)) throw new TypeError('This was refused before.');
    if (this.#path.length > DEEPEST) this.#refuse({ reason: 'too-deep' });
    if (++this.#objects > MOST_OBJECTS) throw refusal({ reason: 'too-large' });
    this.#treeSizes.set(value, Infinity);
    this.#added?.push(value);
    const codec = this.#classes.codecFor(value, encodedBy);
    const kind = codec ? 'instance' : kindOf(value);
    let size = 1;
    this.#size++;
    if (kind === 'instance') this.#visitInstance(value, codec);
    else {
      const members = this.#membersOf(value, kind);
      this.#holders.push(value);
      for (let index = 0; index < members.length; index += 2) {
        this.#path.push(members[index] as Step);
        size += this.#visit(members[index + 1]);
        this.#path.pop();
      }
      this.#holders.pop();
    }
    this.#treeSizes.set(value, size);
    return size;
  }

  #visitPrimitive(value: unknown): number {
    if (typeof value === 'function') this.#refuse({ reason: 'function' });
    if (typeof value === 'symbol') this.#refuse({ reason: 'symbol' });
    const isOddNumber = typeof value === 'number' && (!Number.isFinite(value) || Object.is(value, -0));
    if (isOddNumber || value === undefined || typeof value === 'bigint') this.isJson = false;
    const size = typeof value === 'string' ? 1 + value.length / CHARACTERS_PER_FIELD : 1;
    this.#size += size;
    return size;
  }

  /** Checks plain data or a built-in type, and lists what it holds: a step, its member, the next step, and so on. */
  #membersOf(object: object, kind: string): unknown[] {
    // A proxy around plain data is only read. Inside an instance it is how an ORM tracks changes, which a copy would not.
    if (this.#enclosingInstances > 0 && types.isProxy(object)) this.#refuse({ reason: 'proxy' });
    const isJsonKind = kind === 'Array' || (kind === 'plain' && Object.getPrototypeOf(object) !== null);
    if (!isJsonKind || 'toJSON' in object) this.isJson = false;
    // Listing the indices of a typed array would cost more than storing it.
    if (ArrayBuffer.isView(object)) return [];
    const keys = Object.keys(object);
    // Indices come before other keys.
    if (kind !== 'plain' && !/^\d+$/.test(keys.at(-1) ?? '0')) this.#refuse({ reason: 'added-fields' }, object);
    if (KINDS_WITH_HIDDEN_PROPERTIES.includes(kind)) this.#noteHidden(object, kind, keys.length);
    const members: unknown[] = [];
    if (kind === 'Map')
      for (const [key, member] of object as Map<unknown, unknown>) members.push(undefined, key, undefined, member);
    else if (kind === 'Set') for (const member of object as Set<unknown>) members.push(undefined, member);
    else if (kind === 'plain') for (const key of keys) members.push(key, object[key as keyof object]);
    else if (Array.isArray(object)) {
      // JSON fills holes.
      if (keys.length !== object.length) this.isJson = false;
      for (const key of keys) members.push(Number(key), object[Number(key)]);
    }
    return members;
  }

  #noteHidden(object: object, kind: string, visibleCount: number): void {
    const names = Object.getOwnPropertyNames(object);
    const hasHiddenNames = names.length > visibleCount + (kind === 'Array' ? 1 : 0);
    for (const key of [...(hasHiddenNames ? names : []), ...Object.getOwnPropertySymbols(object)]) {
      if (key === INSPECT || (kind === 'Array' && key === 'length')) continue;
      const isVisible = Object.prototype.propertyIsEnumerable.call(object, key);
      if (isVisible && typeof key === 'symbol' && kind === 'plain') this.#refuse({ reason: 'symbol-key' }, object);
      if (!isVisible || typeof key === 'symbol') this.#unvisited.push([object, key]);
    }
  }

  #visitInstance(instance: object, codec: Plan | undefined): void {
    const plan = codec ?? this.#classes.planFor(instance);
    if (!('tag' in plan)) this.#refuse(plan, instance);
    const { tag } = plan;
    // A reader that has not learned this class would miss the whole value, for the sake of a hidden property.
    if (this.#added && tag.includes(TAG.learned)) this.#refuse({ reason: 'unlisted' }, instance);
    if (this.tags.add(tag).size > MOST_LEARNED) throw refusal({ reason: 'too-varied' }, instance);
    const reduced = reduce(instance, plan);
    this.isJson = false;
    this.instances.set(instance, reduced);
    this.#holders.push(instance);
    this.#enclosingInstances++;
    this.#visit(reduced.state, plan);
    this.#enclosingInstances--;
    this.#holders.pop();
  }

  /** A hidden property is no reason to refuse its holder. It is kept if it can be, and else dropped. */
  #visitHidden(holder: object, key: string | symbol): void {
    const property = Object.getOwnPropertyDescriptor(holder, key)!;
    const name = typeof key === 'symbol' ? Symbol.keyFor(key) : key;
    if (name !== undefined && 'value' in property && this.#canStore(property.value)) {
      this.hidden.push([holder, name, typeof key === 'symbol', property]);
    } else {
      this.dropped.push(String(key));
    }
  }

  #canStore(value: unknown): boolean {
    if (this.#unstorable.has(value)) return false;
    const [wasJson, unvisited] = [this.isJson, this.#unvisited.length];
    this.#added = [];
    try {
      this.#visit(value);
      return true;
    } catch (error) {
      if (this.#objects > MOST_OBJECTS || isStackOverflow(error)) throw error;
      for (const object of this.#added) this.#treeSizes.delete(object);
      for (const holder of [value, ...this.#holders]) this.#unstorable.add(holder);
      this.isJson = wasJson;
      this.#unvisited.length = unvisited;
      this.#path.length = this.#holders.length = this.#enclosingInstances = 0;
      return false;
    }
  }

  #refuse(verdict: Verdict, culprit?: object): never {
    throw refusal(verdict, culprit, { path: this.#path, holders: this.#holders });
  }
}
