import type { EventEmitter } from 'node:events';
import type { Keyspace } from '../format/keyspace.js';

/** A store that has listeners. */
export interface Subscriber {
  readonly store: EventEmitter;
  readonly space: Keyspace;
  readonly isRoot: boolean;
  readonly isErrorHeard: boolean;
}

type Reference = Pick<WeakRef<Subscriber>, 'deref'>;

/**
 * The stores that listen for each event. Applications make a namespace for each request and never close it, so
 * namespaces are held weakly. The root store is held for good: its listeners must work even if only its namespaces are
 * still in use.
 */
export class Subscribers {
  /** An event that nobody listens for has no set. */
  readonly #byEvent = new Map<string | symbol, Set<Reference>>();
  readonly #referenceOf = new WeakMap<Subscriber, Reference>();
  readonly #collected = new FinalizationRegistry<Reference>((gone) => this.#drop(gone, this.#byEvent.keys()));

  has(event: string): boolean {
    return this.#byEvent.has(event);
  }

  add(subscriber: Subscriber, event: string | symbol): void {
    let reference = this.#referenceOf.get(subscriber);
    if (!reference) {
      reference = subscriber.isRoot ? { deref: () => subscriber } : new WeakRef(subscriber);
      if (!subscriber.isRoot) this.#collected.register(subscriber, reference);
      this.#referenceOf.set(subscriber, reference);
    }
    this.#byEvent.set(event, (this.#byEvent.get(event) ?? new Set<Reference>()).add(reference));
  }

  delete(subscriber: Subscriber): void {
    this.#drop(this.#referenceOf.get(subscriber)!, this.#byEvent.keys());
  }

  /** A store that has removed its last listener for the event is dropped here. */
  of(event: string): Subscriber[] {
    return [...(this.#byEvent.get(event) ?? [])].flatMap((reference) => {
      const subscriber = reference.deref();
      return subscriber?.store.listenerCount(event) ? subscriber : (this.#drop(reference, [event]) ?? []);
    });
  }

  #drop(reference: Reference, events: Iterable<string | symbol>): undefined {
    for (const event of events) {
      const references = this.#byEvent.get(event);
      if (references?.delete(reference) && references.size === 0) this.#byEvent.delete(event);
    }
  }
}
