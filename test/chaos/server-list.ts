import { createRing } from '../../src/index.js';
import { now } from './timeline.js';

export const NAMESPACE = 'chaos';
/** The model knows a session by its whole server key, which starts with this. */
export const SESSIONS = `${NAMESPACE}/sessions`;

/** One of the server lists that the processes go through, with the resize that led to it. */
export class ServerList {
  /** When the first process got it. */
  beganAt = now();
  /** When the last process was through with its resize, window and all. */
  settledAt = Infinity;
  /** Those that have had it, and may copy keys in its window. Jobs never do. */
  processes = [];
  #ring;
  #firstUses = new Map();
  #owners = new Map();

  constructor(servers, { before = undefined, isWarm = false } = {}) {
    Object.assign(this, { servers, before, isWarm });
    this.number = before ? before.number + 1 : 0;
    this.#ring = createRing(servers.map(({ name }) => ({ host: name, port: 11_211, name })));
  }

  ownerOf(key) {
    if (!this.#owners.has(key)) this.#owners.set(key, this.#locate(key));
    return this.#owners.get(key);
  }

  /** Where `failover: 'rehash'` sends the key while these servers are marked down. */
  routeOf(key, down) {
    const owner = this.ownerOf(key);
    if (!down.includes(owner)) return owner;
    return this.#locate(key, ({ name }) => !down.some((server) => server.name === name)) ?? owner;
  }

  /** Whether the resize that led to this list gave the key another owner. */
  hasMoved(key) {
    return this.before !== undefined && this.before.ownerOf(key) !== this.ownerOf(key);
  }

  /** Whether the key's owner had it under some list before `away`, which gave it to another. */
  hasMovedBack(key, away) {
    const owner = this.ownerOf(key);
    if (away.number >= this.number || away.ownerOf(key) === owner) return false;
    for (let list = away.before; list; list = list.before) if (list.ownerOf(key) === owner) return true;
    return false;
  }

  /** Notes that a process with this list has a call on these keys. */
  use(keys) {
    for (const key of keys) if (!this.#firstUses.has(key)) this.#firstUses.set(key, now());
  }

  /** Before this time, nothing was written or copied to the key's owner under this list. */
  firstUseOf(key) {
    return this.#firstUses.get(key) ?? Infinity;
  }

  #locate(key, isUp = undefined) {
    const located = this.#ring.locate(key.startsWith(SESSIONS) ? key : `${NAMESPACE}:${key}`, isUp);
    return this.servers.find(({ name }) => name === located?.name);
  }
}
