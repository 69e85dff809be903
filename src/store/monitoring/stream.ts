import { factChannel } from '../../base/channels.js';
import { announce } from '../../client/events.js';
import { methodOf } from '../../values/index.js';
import type { Keyspace } from '../format/keyspace.js';
import { debugFact, IS_DEBUGGING } from './debug-log.js';
import type { Fact, Finding, StoreEvents } from './facts.js';
import type { Observed, Observer } from './observer.js';
import { type Subscriber, Subscribers } from './subscribers.js';

/** Takes each fact to all who listen. Ask whether anybody does before you make one. */
export class FactStream {
  /** Set while the store is instrumented. */
  observer: Observer | undefined = undefined;
  /** The stores that may have listeners for each event. One that has none is dropped at the next such event. */
  readonly lookup: Subscribers = new Subscribers();
  readonly notStored: Subscribers = new Subscribers();

  /** Whether somebody takes facts of all kinds. */
  get isTapped(): boolean {
    return IS_DEBUGGING || this.observer !== undefined || factChannel.hasSubscribers;
  }

  subscribe(store: Subscriber): void {
    this.lookup.add(store);
    this.notStored.add(store);
  }

  unsubscribe(store: Subscriber): void {
    this.lookup.delete(store);
    this.notStored.delete(store);
  }

  publish(about: Observed | undefined, finding: Finding): void {
    const [key, method] = [about?.name, methodOf(about)];
    if (this.isTapped) {
      const fact: Fact = { ...finding, namespace: about?.space?.path.join('/'), key, method };
      if (IS_DEBUGGING) debugFact(fact);
      (about?.observer ?? this.observer?.hear)?.(fact);
      factChannel.publish(fact);
    }
    if (finding.kind === 'lookup') {
      this.#emit('lookup', about!.space!, { key, method, result: finding.result, reason: finding.reason });
    } else if (finding.kind === 'notStored') {
      this.#emit('notStored', about!.space!, { key: key!, method, reason: finding.reason });
    }
  }

  /** A store hears of its own keys and of those in the namespaces inside it, but not of another tenant's. */
  #emit<Name extends 'lookup' | 'notStored'>(name: Name, { path }: Keyspace, event: StoreEvents[Name][0]): void {
    for (const subscriber of this[name]) {
      const { store, space, isRoot } = subscriber;
      if (store.listenerCount(name) === 0) this[name].delete(subscriber);
      else if (isRoot || space.path.every((part, at) => part === path[at])) announce(store, name, event);
    }
  }
}
