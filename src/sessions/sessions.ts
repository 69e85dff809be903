// Invariant: a session that was destroyed stays destroyed.
//
// A request saves its session when it ends, which may be long after it read it:
//
//     process A                          process B
//     a slow request reads the session
//                                        the user logs out: the session is deleted
//     the request ends, and saves it     the user is logged in again
//
// So a session that was read here is saved only over itself, with `cas`. It stays on its server for a while after it
// has expired, so that one which is gone has certainly been ended. All of that takes only the session's own server.
//
// Older releases save without `cas`. For them, and for a save of an id that this process does not remember reading,
// `destroy` also stores a tombstone. Whoever finds a session beside its tombstone deletes the session.
import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { type Duration, toSpan } from '../base/duration.js';
import { MemcachedError } from '../base/errors.js';
import { boolean, readOptions } from '../base/options.js';
import { type TIMED_OUT, within } from '../base/time-limit.js';
import { type AdapterHandle, handleOf, type MemcachedStore, type Revision, readStore } from '../store/index.js';

export interface SessionStoreOptions {
  /** How long a session lasts if its cookie has no expiry. A day by default. */
  ttl?: Duration;
  /** Fails a request whose session cannot be read. By default it goes on, and gets a new session and cookie. */
  failOnOutage?: boolean;
}

/** As much of a session as a store reads. */
export interface Session {
  cookie?: { expires?: Date | string | null; originalMaxAge?: number | null };
}

interface Keys {
  session: string;
  tombstone: string;
}

type Tombstone = 'found' | 'none' | 'unknown';

const DAY = 86_400_000;
/** How long a session stays on its server after it has expired, for the requests that were still using it. */
const KEPT_FOR = 3_600_000;
/** A tombstone may be on another server. If that is silent, it holds up a request for only this long. */
const TOMBSTONE_WAIT = 200;
/** How many of the sessions that it has read a process remembers. */
export const REMEMBERED = 20_000;

/** Sessions as JSON text in a store. The stores for Fastify and Express are both made of this. */
export class Sessions {
  readonly #store: MemcachedStore;
  readonly #handle: AdapterHandle;
  readonly #ttl: number;
  readonly #failOnOutage: boolean;
  /** The sessions that were read or begun here, by key, each with the time until which its server keeps it. */
  readonly #read = new LRUCache<string, number>({ max: REMEMBERED });

  constructor(store: MemcachedStore, options: SessionStoreOptions | undefined) {
    this.#store = readStore(store, 'store');
    this.#handle = handleOf(store);
    const given = readOptions(options, { ttl: toSpan, failOnOutage: boolean }, 'sessionStore');
    this.#ttl = given.ttl ?? DAY;
    this.#failOnOutage = given.failOnOutage ?? false;
  }

  async load(id: string): Promise<Session | null> {
    const keys = keysOf(id);
    const tombstone = this.#findTombstone(keys);
    const { text, freshUntil, keepUntil, isOutage } = await this.#handle.find(keys.session);
    if (isOutage && this.#failOnOutage) throw unreachable('read');
    if (text === undefined) return null;
    // An older release keeps no session beyond its expiry, and may have saved this one after its logout.
    const wasSavedWithCas = keepUntil > freshUntil;
    if ((await (wasSavedWithCas ? briefly(tombstone) : tombstone)) === 'found') {
      await this.#remove(keys);
      return null;
    }
    this.#read.set(keys.session, keepUntil);
    return JSON.parse(text);
  }

  async save(id: string, session: Session): Promise<void> {
    const keys = keysOf(id);
    const revision = this.#revise(JSON.stringify(session), session);
    if (!revision) return void (await this.#remove(keys));
    const wasRead = this.#read.has(keys.session);
    const tombstone = wasRead ? undefined : this.#findTombstone(keys);
    const mayCreate = async (): Promise<boolean> =>
      tombstone
        ? (await briefly(tombstone)) !== 'found'
        : this.#mayHaveRunOut(keys) && (await this.#findTombstone(keys)) === 'none';
    const isReached = await this.#handle.replace(keys.session, revision, mayCreate).catch(rethrowWithoutAddress);
    // The request that began a session may save it again, after a logout.
    if (isReached && !wasRead) this.#read.set(keys.session, revision.keepUntil);
  }

  /** Renews a session without writing its content, which another request may have changed since this one read it. */
  async touch(id: string, session: Session): Promise<void> {
    const keys = keysOf(id);
    if (this.#endOf(session) <= Date.now()) return void (await this.#remove(keys));
    await this.#handle.renew(keys.session, 0, (text) => this.#revise(text, session)).catch(rethrowWithoutAddress);
  }

  /** `save` for a request that has changed nothing. `renew` gets the session as it is now, and sets its expiry. */
  async saveUnchanged(id: string, session: Session, renew: (current: Session) => void): Promise<void> {
    const keys = keysOf(id);
    let hasEnded = false;
    const revise = (text: string): Revision | undefined => {
      const current = JSON.parse(text) as Session;
      renew(current);
      const revision = this.#revise(JSON.stringify(current), current);
      hasEnded = !revision;
      return revision;
    };
    if (await this.#handle.renew(keys.session, Infinity, revise).catch(rethrowWithoutAddress)) return;
    if (hasEnded) await this.#remove(keys);
    else if (this.#mayHaveRunOut(keys)) await this.save(id, session);
  }

  async destroy(id: string): Promise<void> {
    if (!this.#store.enabled) return;
    const keys = keysOf(id);
    const { text = 'null' } = await this.#handle.find(keys.session);
    const ttl = this.#tombstoneLifeOf(JSON.parse(text) ?? {});
    // The tombstone comes first. An older release writes and then looks for it, so either that or this deletes last.
    const marking = this.#store.set(keys.tombstone, '1', { ttl, jitter: 0, as: 'value' });
    const [isRemoved] = await Promise.all([briefly(marking).then(() => this.#remove(keys)), marking]);
    if (!isRemoved) throw unreachable('ended', 'Other processes may still accept it. ');
  }

  /** Never rejects, since it is not always awaited. */
  #findTombstone(keys: Keys): Promise<Tombstone> {
    return this.#handle.find(keys.tombstone).then(
      ({ text, isOutage }) => (text !== undefined ? 'found' : isOutage ? 'unknown' : 'none'),
      () => 'unknown',
    );
  }

  /** Whether a session that was read here may be gone merely because its server has kept it for long enough. */
  #mayHaveRunOut(keys: Keys): boolean {
    return (this.#read.get(keys.session) ?? Infinity) <= Date.now();
  }

  /** False only if the server could not be reached. `delete` is also false for a session that was gone already. */
  #remove(keys: Keys): Promise<boolean> {
    return this.#store.set(keys.session, '', -1);
  }

  /** The text with the lifetime of that session; `undefined` if that is over. */
  #revise(text: string, session: Session): Revision | undefined {
    const freshUntil = this.#endOf(session);
    return freshUntil > Date.now() ? { text, freshUntil, keepUntil: freshUntil + KEPT_FOR } : undefined;
  }

  #endOf({ cookie }: Session): number {
    if (cookie?.expires) return Number(new Date(cookie.expires));
    return this.#ttl === 0 ? Infinity : Date.now() + this.#ttl;
  }

  /** A tombstone must outlast any copy that a slow request may save. Such a request gets a day. 0 is no expiry. */
  #tombstoneLifeOf(session: Session): number {
    const life = this.#endOf(session) - Date.now();
    return life === Infinity ? 0 : Math.max(0, life, session.cookie?.originalMaxAge ?? 0) + DAY;
  }
}

/** An id is a secret, and keys show in errors, traces and the server's dumps. So keys hold only its hash. */
function keysOf(id: string): Keys {
  const digest = hash('sha256', id, 'base64url');
  return { session: `session:${digest}`, tombstone: `session-ended:${digest}` };
}

function briefly<T>(onTombstone: Promise<T>): Promise<T | typeof TIMED_OUT> {
  return within(onTombstone, TOMBSTONE_WAIT);
}

function unreachable(verb: string, consequence = ''): MemcachedError {
  const message = `The session was not ${verb}, because its server could not be reached. ${consequence}Try again.`;
  return new MemcachedError('NODE_UNAVAILABLE', message);
}

/** Frameworks put an error's message into their reply, where a server's address does not belong. */
function rethrowWithoutAddress(error: unknown): never {
  if (!(error instanceof MemcachedError) || !error.server) throw error;
  throw new MemcachedError(error.code, error.message.replace(`${error.server}: `, ''), { cause: error });
}
