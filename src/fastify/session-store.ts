import { callBack, type Done } from '../sessions/callback.js';
import { type SessionStoreOptions, Sessions } from '../sessions/sessions.js';
import type { MemcachedStore } from '../store/index.js';

/** The store that `@fastify/session` takes. */
export interface SessionStore {
  // biome-ignore lint/suspicious/noExplicitAny: each application declares its own session type
  get(id: string, done: Done<any>): void;
  set(id: string, session: { cookie?: { expires?: Date | null } }, done: Done<void>): void;
  destroy(id: string, done: Done<void>): void;
}

/**
 * Makes the store for `@fastify/session`. A session lasts as long as its cookie, or for `ttl` if that has no expiry.
 * @example await app.register(session, { secret, store: sessionStore(app.memcached.withNamespace('sessions')) });
 */
export function sessionStore(store: MemcachedStore, options?: SessionStoreOptions): SessionStore {
  const sessions = new Sessions(store, options);
  return {
    get: (id, done) => callBack(sessions.load(id), done),
    set: (id, session, done) => callBack(sessions.save(id, session), done),
    destroy: (id, done) => callBack(sessions.destroy(id), done),
  };
}
