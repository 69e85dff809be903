import { hash } from 'node:crypto';
import { type Duration, toSpan } from '../base/duration.js';
import { MemcachedError } from '../base/errors.js';
import { readOptions } from '../base/options.js';
import type { MemcachedStore } from '../store/index.js';
import { readStore } from '../store/index.js';
import { callBack, type Done } from './callback.js';

/** The store that `@fastify/session` takes. */
export interface SessionStore {
  // biome-ignore lint/suspicious/noExplicitAny: each application declares its own session type
  get(id: string, done: Done<any>): void;
  set(id: string, session: { cookie?: { expires?: Date | null } }, done: Done<void>): void;
  destroy(id: string, done: Done<void>): void;
}

const DAY = 86_400_000;
const EXPIRED = -1;

/** Keeps sessions as long as their cookies, or for `ttl` (a day by default) if the cookie has no expiry. */
export function sessionStore(store: MemcachedStore, options?: { ttl?: Duration }): SessionStore {
  readStore(store, 'store');
  const { ttl = DAY } = readOptions(options, { ttl: toSpan }, 'sessionStore');
  // An id is a secret, and keys show in errors, traces and the server's dumps.
  const keyOf = (id: string): string => `session:${hash('sha256', id, 'base64url')}`;
  const load = async (id: string): Promise<unknown> => JSON.parse((await store.get<string>(keyOf(id))) ?? 'null');
  const save = async (id: string, session: Parameters<SessionStore['set']>[1]): Promise<void> => {
    const expires = session.cookie?.expires;
    // A cookie that ends this very millisecond must not come out as 0, which is no expiry.
    const life = expires ? Number(new Date(expires)) - Date.now() || EXPIRED : ttl;
    await store.set(keyOf(id), JSON.stringify(session), { ttl: life, jitter: 0 });
  };
  const end = async (id: string): Promise<void> => {
    // Unlike `delete`, this is false only if the server could not be reached.
    if (await store.set(keyOf(id), '', EXPIRED)) return;
    throw new MemcachedError(
      'NODE_UNAVAILABLE',
      'The session was not ended, because its server could not be reached. Other processes may still accept it. Try again.',
    );
  };
  return {
    get: (id, done) => callBack(load(id), done),
    set: (id, session, done) => callBack(save(id, session), done),
    destroy: (id, done) => callBack(end(id), done),
  };
}
