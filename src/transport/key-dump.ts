// A dump is read to its end before anybody gets a key of it. Letting a slow consumer hold the socket up would do harm:
//
// - memcached 1.6.18 waits for the socket while it holds an item's lock. A `get` that needs that lock blocks its worker
//   thread, and so the requests of every client on that thread, the consumer's own included.
// - Later versions go on without waiting, gather the rest in their own memory, and may garble it.
//
// So the wanted keys wait here, compressed. That also frees the server's one crawler as early as can be.
import { performance } from 'node:perf_hooks';
import { constants, deflateRawSync, inflateRawSync } from 'node:zlib';
import { MemcachedError } from '../base/errors.js';
import { sleep } from '../base/timers.js';
import { metadump } from '../protocol/metadump.js';
import type { Node } from './node.js';

/** In multiples of `timeout`. The crawler is a background thread, and another client's crawl may be a long one. */
const LONGEST_SILENCE = 10;
const LONGEST_WAIT_FOR_CRAWLER = 60;
const RETRY_PAUSE = 50;
const KEYS_PER_BLOCK = 5000;
const NEEDS = 'Listing needs memcached 1.6.9 or later, without -X and with no proxy between. Tags work everywhere.';

export interface DumpListener {
  /** Is called for each key of the server. It may throw a `MemcachedError` to end the dump. */
  wants(key: string): boolean;
  /** Is called before each new try, and may throw in the same way. */
  onBusy(): void;
}

/** The wanted keys of one server, in blocks. Rejects unless the server has listed all that it has. */
export async function dumpKeys(node: Node, timeout: number, listener: DumpListener): Promise<Iterable<string[]>> {
  const patience = LONGEST_WAIT_FOR_CRAWLER * timeout;
  for (const givesUpAt = performance.now() + patience; performance.now() < givesUpAt; ) {
    const spool = new Spool();
    const request = metadump((key) => listener.wants(key) && spool.add(key));
    const ending = await node.streamAside(request, LONGEST_SILENCE * timeout).catch((cause: MemcachedError) => {
      throw explain(cause, node, timeout);
    });
    if (ending === 'whole') return spool;
    await sleep(RETRY_PAUSE * (1 + Math.random()));
    listener.onBusy();
  }
  const message = `Its keys could not be listed. It was busy with other crawls for ${patience} ms. Try again later.`;
  throw new MemcachedError('TIMEOUT', message, { server: node.address });
}

function explain(cause: MemcachedError, { address }: Node, timeout: number): MemcachedError {
  if (cause.code === 'CLOSED') return cause;
  const why =
    cause.code === 'TIMEOUT'
      ? `It sent nothing for ${LONGEST_SILENCE * timeout} ms.`
      : cause.message.replace(`${address}: `, '');
  const message = `Its keys could not be listed. ${why} ${NEEDS}`;
  return new MemcachedError(cause.code, message, { server: address, cause });
}

class Spool {
  readonly #packed: Buffer[] = [];
  #latest: string[] = [];

  add(key: string): void {
    if (this.#latest.push(key) < KEYS_PER_BLOCK) return;
    this.#packed.push(deflateRawSync(JSON.stringify(this.#latest), { level: constants.Z_BEST_SPEED }));
    this.#latest = [];
  }

  *[Symbol.iterator](): Iterator<string[]> {
    for (const block of this.#packed) yield JSON.parse(inflateRawSync(block).toString());
    yield this.#latest;
  }
}
