import { MemcachedError, show } from '../../base/errors.js';
import type { AdapterHandle } from '../../store/index.js';
import { classOf } from '../class-of.js';

/** Where a cached method was declared, as seen from one class that has it. */
export interface Declaration {
  /** The prototype, or for a static method the class, that declares it. Standard decorators cannot always tell. */
  declarer: object | undefined;
  /** Its place among that class's cached methods of the same name, base classes first. */
  ordinal: number;
}

/** For each namespace of a store, the method that first used each prefix. */
const claims = new WeakMap<object, Map<string, KeyPrefix>>();

/**
 * What the keys and the tag of one method begin with, for one class. A subclass may answer differently from its base,
 * and its override may call the method that it overrides, so an inherited method names both classes.
 *
 *     Users.find          a method of the class itself     Users::count    a static method
 *     Admins/Users.find   inherited from Users             Admins.find~0   its declarer is unknown
 */
export class KeyPrefix {
  readonly text: string;
  /** Whether a minifier may have named the class. Other bundles then have other classes of that name. */
  readonly isMinified: boolean;
  readonly #isChosen: boolean;
  readonly #owner: object;
  readonly #declarer: object | undefined;
  /** Most methods have one store, so a hit need not look the claim up. */
  #lastClaimed: AdapterHandle | undefined;

  /** `chosen` is the option `name`. */
  constructor(instance: object, member: string, { declarer, ordinal }: Declaration, chosen: string | undefined) {
    const owner = classOf(instance);
    this.#owner = owner.prototype;
    this.#declarer = declarer && classOf(declarer).prototype;
    const isOwn = this.#declarer === this.#owner;
    const method = `${typeof instance === 'function' ? '::' : '.'}${member}`;
    this.#isChosen = isOwn && chosen !== undefined;
    this.isMinified = !this.#isChosen && /^.{1,2}$/.test(owner.name);
    if (isOwn) this.text = chosen ?? owner.name + method;
    else if (chosen !== undefined) this.text = `${owner.name}/${chosen}`;
    else if (declarer) this.text = `${owner.name}/${classOf(declarer).name}${method}`;
    else this.text = `${owner.name}${method}~${ordinal}`;
  }

  /**
   * Two classes of one name would read each other's results, so the second to use a namespace is refused. Running it
   * uncached would not help, because in another process it may be the first. A chosen name may be shared on purpose.
   */
  claim(handle: AdapterHandle): void {
    if (this.#isChosen || this.isMinified || handle === this.#lastClaimed) return;
    const { site } = handle;
    const taken = claims.get(site) ?? new Map<string, KeyPrefix>();
    const first = taken.get(this.text);
    if (!first) claims.set(site, taken.set(this.text, this));
    else if (first.#owner !== this.#owner || first.#declarer !== this.#declarer) {
      throw new MemcachedError(
        'INVALID_ARGUMENT',
        `Two different classes would both cache under ${show(this.text)}. Give each decorator a name of its own, ` +
          "such as { name: 'Orders.find' }. In a mixin or a class factory, make it from the factory's arguments.",
      );
    }
    this.#lastClaimed = handle;
  }
}
