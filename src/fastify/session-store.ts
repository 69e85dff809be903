import { hash } from 'node:crypto';
import { type Duration, toSpan } from '../base/duration.js';
import { readOptions } from '../base/options.js';
import type { MemcachedStore } from '../keyv/memcached-store.js';
import { readStore } from '../store/store.js';

type Done<T = never> = (error: Error | null, result?: T) => void;

/** The store that `@fastify/session` takes. */
export interface SessionStore {
  // biome-ignore lint/suspicious/noExplicitAny: each application declares its own session type
  get(id: string, done: Done<any>): void;
  set(id: string, session: { cookie?: { expires?: Date | null } }, done: Done): void;
  destroy(id: string, done: Done): void;
}

const DAY = 86_400_000;

/** Keeps sessions as long as their cookies, or for `ttl` (a day by default) if the cookie has no expiry. */
export function sessionStore(store: MemcachedStore, options?: { ttl?: Duration }): SessionStore {
  readStore(store, 'store');
  const { ttl = DAY } = readOptions(options, { ttl: toSpan }, 'sessionStore');
  // An id is a secret, and keys show in errors, traces and the server's dumps.
  const keyOf = (id: string): string => `session:${hash('sha256', id, 'base64url')}`;
  const load = async (id: string): Promise<unknown> => JSON.parse((await store.get<string>(keyOf(id))) ?? 'null');
  const save = async (id: string, session: Parameters<SessionStore['set']>[1]): Promise<unknown> => {
    const expires = session.cookie?.expires;
    // A cookie that ends this very millisecond must not come out as 0, which is no expiry.
    return store.set(keyOf(id), JSON.stringify(session), expires ? Number(new Date(expires)) - Date.now() || -1 : ttl);
  };
  return {
    get: (id, done) => void load(id).then((session) => done(null, session), done),
    set: (id, session, done) => void save(id, session).then(() => done(null), done),
    destroy: (id, done) => void store.delete(keyOf(id)).then(() => done(null), done),
  };
}
