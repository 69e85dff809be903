import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { MemcachedError, show } from '../base/errors.js';
import { text } from '../base/options.js';
import type { MemcachedEvents } from '../client/events.js';

/** How Keyv keeps a value with its expiry. */
export interface Envelope {
  value: unknown;
  expires?: number;
}

/** What Keyv 5 assigns when it was given no namespace. */
const KEYV_DEFAULT = 'keyv';

export function envelopeOf({ value, freshUntil }: { value: unknown; freshUntil: number }): Envelope | undefined {
  return value === undefined ? undefined : { value, expires: freshUntil === Infinity ? undefined : freshUntil };
}

/**
 * What Keyv expects of an adapter beyond its methods.
 *
 * An adapter has one `namespace`, so two Keyvs on one store would read and clear each other's entries. To refuse the
 * second, the store must notice each Keyv. None announces itself, but each does two things in a row as it is made:
 *
 *     Keyv 5:  listens for 'error', then assigns `namespace`
 *     Keyv 6:  reads `capabilities`, then listens for 'error'
 */
export abstract class KeyvQuirks extends EventEmitter<MemcachedEvents> {
  /** Keyv's adapter type asks for options. The id keeps Nest 10 from merging two modules that look alike. */
  readonly opts: { id: string } = { id: randomUUID() };
  /** The namespace that a Keyv or another adapter has assigned, if it is a real one. */
  #assigned: string | undefined;
  /** The `error` listener of each Keyv. It only passes errors on, so it does not show that anybody hears them. */
  readonly #relays = new Set<unknown>();
  /** The first of the two steps above, for the rest of this tick. */
  #firstStep: 'capabilities' | { listener: unknown } | undefined;

  constructor() {
    super();
    (this as EventEmitter).on('newListener', (event: string, listener: unknown) => {
      if (event !== 'error') return;
      if (this.#firstStep === 'capabilities') this.#admitKeyv(listener);
      else this.#remember({ listener });
    });
  }

  /** Keyv assigns its namespace here. It goes inside the store's own, and then applies to every call on this object. */
  get namespace(): string | undefined {
    return this.#assigned ?? this.homeName;
  }

  set namespace(name: string | undefined) {
    if (typeof this.#firstStep === 'object') this.#admitKeyv(this.#firstStep.listener);
    this.#assign(name, this.#keyvCount + this.adapterCount > 1);
  }

  /** @internal Only Keyv 6 reads this. Finding no capabilities, it calls the store in the way that Keyv 5 does. */
  get capabilities(): undefined {
    this.#remember('capabilities');
    return undefined;
  }

  /** @internal Whether the application listens for `error` itself. */
  get isErrorHeard(): boolean {
    return this.listenerCount('error') > this.#keyvCount;
  }

  /** @internal Assigns a namespace for an adapter that is about to hold the store. Adapters may share one. */
  claimNamespace(name: string | undefined): void {
    this.#assign(name, this.#keyvCount + this.adapterCount > 0);
  }

  /** `close`, under the name that Keyv calls. */
  disconnect(): Promise<void> {
    return this.close();
  }

  /** @internal Keyv 5 turns a rejected write into an event that mostly nobody hears, so the cache would just stay empty. */
  protected warnIfKeyvHides<T>(write: Promise<T>): Promise<T> {
    if (this.#relays.size === 0) return write;
    return write.catch((error: unknown) => {
      if (error instanceof MemcachedError && error.code !== 'CLOSED') this.warnOnce(error);
      throw error;
    });
  }

  abstract close(): Promise<void>;
  /** @internal The namespace that the store was made with. */
  protected abstract get homeName(): string | undefined;
  /** @internal */
  protected abstract warnOnce(error: MemcachedError): void;
  /** @internal */
  protected abstract get adapterCount(): number;
  /** @internal Moves into a namespace inside the one that the store was made with. */
  protected abstract enter(name: string): void;

  get #keyvCount(): number {
    return this.listeners('error').filter((listener) => this.#relays.has(listener)).length;
  }

  #remember(step: 'capabilities' | { listener: unknown }): void {
    this.#firstStep = step;
    queueMicrotask(() => {
      this.#firstStep = undefined;
    });
  }

  #admitKeyv(listener: unknown): void {
    this.#firstStep = undefined;
    this.#relays.add(listener);
    if (this.#assigned !== undefined) throw this.#taken();
  }

  #assign(name: string | undefined, hasOtherUsers: boolean): void {
    const assigned = !name || name === KEYV_DEFAULT ? undefined : text(name, 'namespace');
    if (assigned === this.#assigned) return;
    if (this.#assigned !== undefined || hasOtherUsers) throw this.#taken();
    this.#assigned = assigned;
    this.enter(assigned!);
  }

  #taken(): MemcachedError {
    const holder = this.#assigned === undefined ? 'another Keyv' : `a Keyv with the namespace ${show(this.#assigned)}`;
    return new MemcachedError(
      'INVALID_ARGUMENT',
      `This store already serves ${holder}, and holds one namespace at a time. ` +
        "Give each Keyv its own: new Keyv({ store: store.withNamespace('name') }). They share the sockets.",
    );
  }
}
