import type { EventEmitter } from 'node:events';
import { MemcachedError, show } from '../base/errors.js';
import { text } from '../base/options.js';

/** What Keyv 5 assigns when it was given no namespace. */
export const KEYV_DEFAULT = 'keyv';

/**
 * An adapter has one `namespace`, so two Keyvs on one store would read and clear each other's entries. To refuse the
 * second, the store must notice each Keyv. None announces itself, but each does two things in a row as it is made:
 *
 *     Keyv 5:  listens for 'error', then assigns `namespace`
 *     Keyv 6:  reads `capabilities`, then listens for 'error'
 */
export class KeyvDetector {
  /** The namespace that a Keyv or another adapter has assigned, if it is a real one. */
  assigned: string | undefined;
  /** How often `namespace` has been read. */
  namespaceReads = 0;
  /** The Keyv 5 that is being made, for the rest of this tick. */
  newKeyv5: { namespace: string | undefined } | undefined;
  readonly #store: EventEmitter;
  /** The `error` listener of each Keyv. It only passes errors on, so it does not show that anybody hears them. */
  readonly #relays = new Set<unknown>();
  /** The first of the two steps above, for the rest of this tick. */
  #firstStep: 'capabilities' | { listener: unknown } | undefined;

  constructor(store: EventEmitter) {
    this.#store = store;
  }

  onErrorListener(listener: unknown): void {
    if (this.#firstStep === 'capabilities') this.#admit(listener);
    else this.noteFirstStep({ listener });
  }

  /** How many Keyvs use the store. */
  get count(): number {
    if (this.#relays.size === 0) return 0;
    return this.#store.listeners('error').filter((listener) => this.#relays.has(listener)).length;
  }

  noteFirstStep(step: 'capabilities' | { listener: unknown }): void {
    this.#firstStep = step;
    this.newKeyv5 = undefined;
    queueMicrotask(() => {
      this.#firstStep = this.newKeyv5 = undefined;
    });
  }

  /** Somebody is assigning `namespace`. */
  noteAssignment(namespace: string | undefined): void {
    if (typeof this.#firstStep !== 'object') return;
    this.#admit(this.#firstStep.listener);
    this.newKeyv5 = { namespace };
  }

  /** Tells whether the namespace has changed. `others` counts the adapters, beside Keyvs, that would be moved along. */
  assign(name: string | undefined, others: number): boolean {
    const assigned = !name || name === KEYV_DEFAULT ? undefined : text(name, 'namespace');
    if (assigned === this.assigned) return false;
    if (this.assigned !== undefined || this.count + others > 0) throw this.#taken();
    this.assigned = assigned;
    return true;
  }

  #admit(listener: unknown): void {
    this.#firstStep = undefined;
    this.#relays.add(listener);
    if (this.assigned !== undefined) throw this.#taken();
  }

  #taken(): MemcachedError {
    const holder = this.assigned === undefined ? 'another Keyv' : `a Keyv with the namespace ${show(this.assigned)}`;
    return new MemcachedError(
      'INVALID_ARGUMENT',
      `This store already serves ${holder}, and holds one namespace at a time. ` +
        "Give each Keyv its own: new Keyv({ store: store.withNamespace('name') }). They share the sockets.",
    );
  }
}
