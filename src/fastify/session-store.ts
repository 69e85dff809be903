import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { callBack, type Done } from '../sessions/callback.js';
import { REMEMBERED, type Session, type SessionStoreOptions, Sessions } from '../sessions/sessions.js';
import type { MemcachedStore } from '../store/index.js';

/** The store that `@fastify/session` takes. */
export interface SessionStore {
  // biome-ignore lint/suspicious/noExplicitAny: each application declares its own session type
  get(id: string, done: Done<any>): void;
  set(id: string, session: { cookie?: { expires?: Date | null } }, done: Done<void>): void;
  destroy(id: string, done: Done<void>): void;
}

/** A cookie in its JSON form. `originalExpires` is the `expires` that it had when its request read it. */
interface Cookie {
  expires?: string | null;
  originalExpires?: string;
  originalMaxAge?: number | null;
}

/** What a request's own session has beyond its data. */
interface RequestSession extends Session {
  sessionId?: string;
  isModified?(): boolean;
}

/**
 * Makes the store for `@fastify/session`. A session lasts as long as its cookie, or for `ttl` if that has no expiry.
 * @example await app.register(session, { secret, store: sessionStore(app.memcached.withNamespace('sessions')) });
 */
export function sessionStore(store: MemcachedStore, options?: SessionStoreOptions): SessionStore {
  const sessions = new Sessions(store, options);
  /** `isModified` overlooks the cookie, so a change to that is told by the cookies that requests were given. */
  const given = new LRUCache<string, true>({ max: REMEMBERED });

  async function load(id: string): Promise<Session | null> {
    const session = await sessions.load(id);
    const cookie = session?.cookie as Cookie | undefined;
    if (cookie) given.set(fingerprintOf(id, cookie, cookie.expires), true);
    return session;
  }

  /** The plugin has no `touch`. It renews a session by saving it, which must not undo another request's change. */
  async function save(id: string, session: RequestSession): Promise<void> {
    if (session.sessionId !== id || session.isModified?.() !== false) return sessions.save(id, session);
    const cookie: Cookie = JSON.parse(JSON.stringify(session.cookie ?? {}));
    if (!given.has(fingerprintOf(id, cookie, cookie.originalExpires))) return sessions.save(id, session);
    return sessions.saveUnchanged(id, session, (current) => renew((current.cookie ?? {}) as Cookie, cookie));
  }

  return {
    get: (id, done) => callBack(load(id), done),
    set: (id, session, done) => callBack(save(id, session), done),
    destroy: (id, done) => callBack(sessions.destroy(id), done),
  };
}

/** Gives the stored cookie this request's expiry, unless another request has set a later one, or another `maxAge`. */
function renew(stored: Cookie, { expires, originalExpires, originalMaxAge }: Cookie): void {
  if (!expires || !originalMaxAge || stored.originalMaxAge !== originalMaxAge) return;
  const isAsRead = stored.expires === originalExpires;
  if (isAsRead || Date.parse(expires) > Date.parse(stored.expires ?? '')) stored.expires = expires;
}

/** With a `maxAge`, each request moves `expires` by itself, so that is no change. */
function fingerprintOf(id: string, cookie: Cookie, expiresWhenRead: string | null | undefined): string {
  const { expires, originalExpires: _, ...settings } = cookie;
  return hash('sha256', JSON.stringify([id, expiresWhenRead, settings.originalMaxAge || expires, settings]), 'base64');
}
