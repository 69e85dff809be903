import expressSession, { type SessionData, type Store } from 'express-session';
import { checkPeers } from '../base/peers.js';
import { callBack, type Done } from '../sessions/callback.js';
import { type SessionStoreOptions, Sessions } from '../sessions/sessions.js';
import type { MemcachedStore } from '../store/index.js';

/** A store of express-session that is sure to have `touch`. */
export type SessionStore = Store & Required<Pick<Store, 'touch'>>;

/** express-session lets a caller leave the callback out. The store has reported an outage by then. */
const ignore = (): void => {};

/**
 * `touch` renews a session but not the date in its stored cookie, so that date may have passed. express-session sets a
 * new one only when the response ends, and a `session.save()` before then would store the session as expired.
 */
function withRenewedCookie(session: SessionData | null): SessionData | null {
  const maxAge = session?.cookie?.originalMaxAge;
  if (session && maxAge) session.cookie.expires = new Date(Date.now() + maxAge);
  return session;
}

class ExpressSessionStore extends expressSession.Store {
  readonly #sessions: Sessions;

  constructor(sessions: Sessions) {
    super();
    this.#sessions = sessions;
  }

  get(id: string, done: Done<SessionData | null>): void {
    callBack((this.#sessions.load(id) as Promise<SessionData | null>).then(withRenewedCookie), done);
  }

  set(id: string, session: SessionData, done: Done<void> = ignore): void {
    callBack(this.#sessions.save(id, session), done);
  }

  override touch(id: string, session: SessionData, done: Done<void> = ignore): void {
    callBack(this.#sessions.touch(id, session), done);
  }

  destroy(id: string, done: Done<void> = ignore): void {
    callBack(this.#sessions.destroy(id), done);
  }
}

/**
 * Makes the store for `express-session`. A session lasts as long as its cookie, or for `ttl` if that has no expiry.
 * @example
 * const store = sessionStore(memcachedRing({ namespace: 'sessions' }));
 * app.use(session({ secret, store, resave: false, saveUninitialized: false }));
 */
export function sessionStore(store: MemcachedStore, options?: SessionStoreOptions): SessionStore {
  checkPeers('sessionStore', { 'express-session': '1.17' });
  return new ExpressSessionStore(new Sessions(store, options));
}
