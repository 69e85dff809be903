import { randomUUID } from 'node:crypto';
import type { EventEmitter } from 'node:events';
import { MemcachedError, show } from '../base/errors.js';
import { text } from '../base/options.js';
import { Engine } from '../store/engine.js';
import { Keyspace } from '../store/format/keyspace.js';
import type { StoreOptions } from '../store/options.js';
import { Store } from '../store/store.js';

/** What Keyv 5 assigns when it was given no namespace. */
const KEYV_DEFAULT = 'keyv';
/** Keyv announces itself in no other way than by this listener, which each instance adds to its adapter. */
const KEYV_RELAY = /^\(?\w+\)?\s*=>\s*this\.emit\(["'`]error["'`],\s*\w+\)$/;

/** The store, which is also an adapter for Keyv 5 and 6. */
export class MemcachedStore extends Store {
  /** Keyv's adapter type asks for options. The id keeps Nest 10 from merging two modules that look alike. */
  readonly opts: { id: string } = { id: randomUUID() };
  /** The namespace that a Keyv has assigned, if it is a real one. */
  #assigned: string | undefined;
  /** The running Nest apps that use this store. */
  readonly #apps = new Set<object>();

  /** @internal */
  constructor(...parts: ConstructorParameters<typeof Store>) {
    super(...parts);
    (this as EventEmitter).on('newListener', (event: string, listener: unknown) => {
      if (event === 'error' && this.#assigned !== undefined && isRelay(listener)) throw this.#taken();
    });
  }

  /** Keyv assigns its namespace here. It goes inside the store's own, and then applies to every call on this object. */
  get namespace(): string | undefined {
    return this.#assigned ?? this.homeName;
  }

  set namespace(name: string | undefined) {
    const assigned = assignable(name);
    if (assigned === this.#assigned) return;
    if (this.#assigned !== undefined || this.relays + this.#apps.size > 1) throw this.#taken();
    this.#assigned = assigned;
    this.enter(assigned);
  }

  // Keyv 5 and 6 each type these three results their own way. The second signature of each fits both.
  override clear(): Promise<boolean>;
  override clear(): Promise<never>;
  override clear(): Promise<boolean> {
    return super.clear();
  }

  override setMany(entries: Parameters<Store['setMany']>[0]): Promise<boolean[]>;
  override setMany(entries: Parameters<Store['setMany']>[0]): Promise<never>;
  override setMany(entries: Parameters<Store['setMany']>[0]): Promise<boolean[]> {
    return super.setMany(entries);
  }

  override deleteMany(keys: readonly string[]): Promise<boolean>;
  override deleteMany(keys: readonly string[]): Promise<never>;
  override deleteMany(keys: readonly string[]): Promise<boolean> {
    return super.deleteMany(keys);
  }

  /** `close`, under the name that Keyv calls. */
  disconnect(): Promise<void> {
    return this.close();
  }

  /** @internal Serves a Nest app, until it leaves. */
  serveApp(app: object, namespace: string | undefined): void {
    if (this.relays + this.#apps.size > 0 && assignable(namespace) !== this.#assigned) throw this.#taken();
    this.namespace = namespace;
    this.#apps.add(app);
  }

  /** @internal The last app to leave closes the store. */
  async releaseApp(app: object): Promise<void> {
    if (this.#apps.delete(app) && this.#apps.size === 0) await this.close();
  }

  /** @internal */
  override get relays(): number {
    return this.listeners('error').filter(isRelay).length;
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

function assignable(name: string | undefined): string | undefined {
  return !name || name === KEYV_DEFAULT ? undefined : text(name, 'namespace');
}

function isRelay(listener: unknown): boolean {
  return KEYV_RELAY.test(String(listener));
}

/** Makes a cache on a fleet of memcached servers. Sockets open on first use. */
export function memcachedRing(options?: StoreOptions): MemcachedStore {
  const engine = new Engine(options);
  const { namespace } = engine.settings;
  return new MemcachedStore(engine, new Keyspace(namespace === undefined ? [] : [namespace]), true);
}
