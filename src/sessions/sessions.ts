// Invariant: a session that was destroyed stays destroyed.
//
// A request saves its session when it ends, which may be long after it read it:
//
//     process A                          process B
//     a slow request reads the session
//                                        the user logs out: the session is deleted
//     the request ends, and saves it     the user is logged in again
//
// So a session that was read here is saved only if it is still there. That leaves the moment between the check and the
// write, and processes of release 0.1, which save without a check. For those, `destroy` also stores a tombstone. It has
// a key of its own, so no save can replace it, and whoever finds a session beside its tombstone deletes the session.
import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { type Duration, toSpan } from '../base/duration.js';
import { MemcachedError } from '../base/errors.js';
import { readOptions } from '../base/options.js';
import { handleOf, type MemcachedStore, readStore } from '../store/index.js';

export interface SessionStoreOptions {
  /** How long a session lasts if its cookie has no expiry. A day by default. */
  ttl?: Duration;
}

/** As much of a session as a store reads. */
export interface Session {
  cookie?: { expires?: Date | string | null; originalMaxAge?: number | null };
}

interface Keys {
  session: string;
  tombstone: string;
}

const DAY = 86_400_000;
const EXPIRED = -1;
const NO_EXPIRY = 0;
/** How many of the sessions that it has read a process remembers. */
const REMEMBERED = 20_000;
/** A copy in the memory tier could outlive a logout in another process. */
const FROM_SERVER = { memory: false };

/** Sessions as JSON text in a store. The stores for Fastify and Express are both made of this. */
export class Sessions {
  readonly #store: MemcachedStore;
  readonly #ttl: number;
  /** The sessions that were read here, by key, each with the time until which it is certain not to expire. */
  readonly #read = new LRUCache<string, number>({ max: REMEMBERED });

  constructor(store: MemcachedStore, options: SessionStoreOptions | undefined) {
    this.#store = readStore(store, 'store');
    this.#ttl = readOptions(options, { ttl: toSpan }, 'sessionStore').ttl ?? DAY;
  }

  async load(id: string): Promise<Session | null> {
    const keys = keysOf(id);
    const [session, isDestroyed] = await Promise.all([this.#fetch(keys), this.#has(keys.tombstone)]);
    if (!session) return null;
    if (isDestroyed) {
      await this.#remove(keys);
      return null;
    }
    // `touch` renews a session but not the date in it, so a date that has passed says nothing.
    const endsAt = expiryOf(session) ?? Infinity;
    this.#read.set(keys.session, endsAt > Date.now() ? endsAt : Infinity);
    return session;
  }

  async save(id: string, session: Session): Promise<void> {
    const keys = keysOf(id);
    const text = JSON.stringify(session);
    // A session that merely expired during the request may be saved: the request has renewed its cookie.
    const mustExist = (this.#read.get(keys.session) ?? 0) > Date.now();
    // In an outage the session looks gone too. Removing it then keeps its old content from coming back with the server.
    if (mustExist && !(await this.#has(keys.session))) return void (await this.#remove(keys));
    await this.#store.set(keys.session, text, { ttl: this.#lifeOf(session), jitter: 0, as: 'value' });
    if (await this.#has(keys.tombstone)) await this.#remove(keys);
  }

  /** Renews a session without writing its content, which another request may have changed since this one read it. */
  async touch(id: string, session: Session): Promise<void> {
    const keys = keysOf(id);
    const life = this.#lifeOf(session);
    await (life < 0 ? this.#remove(keys) : handleOf(this.#store).touch(keys.session, life));
  }

  async destroy(id: string): Promise<void> {
    if (!this.#store.enabled) return;
    const keys = keysOf(id);
    const ttl = this.#tombstoneLifeOf(await this.#fetch(keys));
    // The tombstone comes first. A save writes and then looks for it, so either that save or this call deletes last.
    await this.#store.set(keys.tombstone, '1', { ttl, jitter: 0, as: 'value' });
    if (await this.#remove(keys)) return;
    throw new MemcachedError(
      'NODE_UNAVAILABLE',
      'The session was not ended, because its server could not be reached. Other processes may still accept it. Try again.',
    );
  }

  async #fetch(keys: Keys): Promise<Session | null> {
    return JSON.parse((await this.#store.get<string>(keys.session, FROM_SERVER)) ?? 'null');
  }

  async #has(key: string): Promise<boolean> {
    return (await this.#store.get(key, FROM_SERVER)) !== undefined;
  }

  /** False only if the server could not be reached. `delete` is also false for a session that was gone already. */
  #remove(keys: Keys): Promise<boolean> {
    return this.#store.set(keys.session, '', EXPIRED);
  }

  #lifeOf(session: Session): number {
    const endsAt = expiryOf(session);
    // A cookie that ends this very millisecond must not come out as 0, which is no expiry.
    return endsAt === undefined ? this.#ttl : endsAt - Date.now() || EXPIRED;
  }

  /** A tombstone must outlast any copy that a slow request may save. Such a request gets a day. */
  #tombstoneLifeOf(session: Session | null): number {
    const life = session ? this.#lifeOf(session) : this.#ttl;
    return life === NO_EXPIRY ? NO_EXPIRY : Math.max(0, life, session?.cookie?.originalMaxAge ?? 0) + DAY;
  }
}

/** An id is a secret, and keys show in errors, traces and the server's dumps. So keys hold only its hash. */
function keysOf(id: string): Keys {
  const digest = hash('sha256', id, 'base64url');
  return { session: `session:${digest}`, tombstone: `session-ended:${digest}` };
}

function expiryOf({ cookie }: Session): number | undefined {
  return cookie?.expires ? Number(new Date(cookie.expires)) : undefined;
}
