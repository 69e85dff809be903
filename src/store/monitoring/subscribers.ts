import type { EventEmitter } from 'node:events';
import type { Keyspace } from '../format/keyspace.js';

/** A store that has listeners. */
export interface Subscriber {
  readonly store: EventEmitter;
  readonly space: Keyspace;
  readonly isRoot: boolean;
  readonly isErrorHeard: boolean;
}

/**
 * The stores that events go to. Applications make a namespace for each request and never close it, so namespaces are
 * held weakly. The root store is held for good: its listeners must work even if only its namespaces are still in use.
 */
export class Subscribers {
  readonly #references = new Set<Pick<WeakRef<Subscriber>, 'deref'>>();
  readonly #referenceOf = new WeakMap<Subscriber, Pick<WeakRef<Subscriber>, 'deref'>>();
  readonly #collected = new FinalizationRegistry<WeakRef<Subscriber>>((gone) => this.#references.delete(gone));

  get isEmpty(): boolean {
    return this.#references.size === 0;
  }

  add(store: Subscriber): void {
    if (this.#referenceOf.has(store)) return;
    const reference = store.isRoot ? { deref: () => store } : new WeakRef(store);
    if (reference instanceof WeakRef) this.#collected.register(store, reference);
    this.#referenceOf.set(store, reference);
    this.#references.add(reference);
  }

  delete(store: Subscriber): void {
    this.#references.delete(this.#referenceOf.get(store)!);
    this.#referenceOf.delete(store);
  }

  *[Symbol.iterator](): Generator<Subscriber> {
    for (const reference of this.#references) {
      const store = reference.deref();
      if (store) yield store;
    }
  }
}
