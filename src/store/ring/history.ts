import type { Ring } from '../../placement/ring.js';
import { addressOf } from '../../placement/servers.js';
import type { Ownership } from '../shard/index.js';

const MOST_LISTS = 32;

/**
 * The server lists that this process has had. A key can move to another server, be changed there, and move back to
 * where its old entry still lies. So an entry counts only if its server has owned the key ever since it was written.
 */
export class History implements Ownership {
  /** Newest first. */
  readonly #past: { ring: Ring; endedAt: number }[] = [];
  #forgottenUntil = -Infinity;
  #lastTime = 0;

  /** Unix milliseconds, but never the same twice, so that a write and a resize in one millisecond keep their order. */
  now(): number {
    this.#lastTime = Math.max(Date.now(), this.#lastTime + 2 ** -10);
    return this.#lastTime;
  }

  leave(ring: Ring): void {
    this.#past.unshift({ ring, endedAt: this.now() });
    if (this.#past.length > MOST_LISTS) this.#forgottenUntil = this.#past.pop()!.endedAt;
  }

  ownedSince(time: number, key: string, address: string): boolean {
    for (const { ring, endedAt } of this.#past) {
      if (endedAt < time) return true;
      if (addressOf(ring.locate(key)) !== address) return false;
    }
    return time > this.#forgottenUntil;
  }
}
