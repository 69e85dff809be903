export type { SessionStoreOptions } from '../sessions/sessions.js';
export { MemcachedStore, memcachedRing } from '../store/index.js';
export { type SessionStore, sessionStore } from './session-store.js';
