import { MemcachedError, show } from '../base/errors.js';
import type { MemcachedStore } from '../store/index.js';

/** Where a cached method stands, as seen from one class that has it. */
export interface Lineage {
  /** The prototype, or for a static method the class, that declares it. Standard decorators cannot always tell. */
  declarer: object | undefined;
  /** Its place among that class's cached methods of the same name, base classes first. */
  ordinal: number;
}

/** Per store, the name that first took each text. */
const holders = new WeakMap<MemcachedStore, Map<string, KeyName>>();

/** What the keys and the tag of one method begin with, for one class. */
export class KeyName {
  readonly text: string;
  readonly #isChosen: boolean;
  readonly #owner: object;
  readonly #declarer: object | undefined;

  /**
   * A subclass may answer differently, and its override may call the method that it overrides, so both classes count.
   * `chosen` is the option `name`.
   */
  constructor(instance: object, member: string, { declarer, ordinal }: Lineage, chosen: string | undefined) {
    const owner = classOf(instance);
    this.#owner = owner.prototype;
    this.#declarer = declarer && classOf(declarer).prototype;
    const isOwn = this.#declarer === this.#owner;
    const method = `${typeof instance === 'function' ? '::' : '.'}${member}`;
    this.#isChosen = isOwn && chosen !== undefined;
    if (isOwn) this.text = chosen ?? owner.name + method;
    else if (chosen !== undefined) this.text = `${owner.name}/${chosen}`;
    else if (declarer) this.text = `${owner.name}/${classOf(declarer).name}${method}`;
    else this.text = `${owner.name}${method}~${ordinal}`;
  }

  /** Two classes of one name would read each other's results. A name that was chosen may be shared. */
  claim(store: MemcachedStore): void {
    if (this.#isChosen) return;
    const taken = holders.get(store) ?? new Map<string, KeyName>();
    const holder = taken.get(this.text);
    if (holder && holder.#owner === this.#owner && holder.#declarer === this.#declarer) return;
    if (holder) {
      throw new MemcachedError(
        'INVALID_ARGUMENT',
        `Two different classes would both cache under ${show(this.text)}. Give each decorator a name of its own, ` +
          "such as { name: 'Orders.find' }. In a mixin or a class factory, make it from the factory's arguments.",
      );
    }
    holders.set(store, taken.set(this.text, this));
  }
}

/** A class is known by its `prototype`, because proxies may wrap the class, or the `constructor` of an instance. */
export function classOf(instance: object | undefined): { name: string; prototype: object } {
  if (!instance)
    throw new MemcachedError('INVALID_ARGUMENT', 'A cached method was called without its object. Bind it.');
  if (typeof instance === 'function') return instance;
  return (Object.hasOwn(instance, 'constructor') ? instance : Object.getPrototypeOf(instance)).constructor;
}
