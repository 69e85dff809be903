// Lists a namespace's keys. A server's dump names its items; each is then read, since only its stamps tell if it is live.
import { MemcachedError, show } from '../../base/errors.js';
import { CallBatch } from '../../protocol/call-batch.js';
import { dumpKeys } from '../../transport/key-dump.js';
import { isAlive } from '../format/entry.js';
import type { EntryName, Keyspace } from '../format/keyspace.js';
import { isOutage } from '../monitoring/reporter.js';
import { Call } from '../ring/call.js';
import type { Shard } from '../shard/index.js';
import type { Core } from './core.js';
import { peek } from './inspect.js';

/** A listing keeps these up to date. */
export interface ListingProgress {
  /** The server that it has come to, from 1. */
  server: number;
  servers: number;
  /** The items that the servers have named so far, of all namespaces. */
  items: number;
}

export interface ListingRequest {
  space: Keyspace;
  prefix: string;
  progress?: ListingProgress;
  /** Throws once the store is closed. */
  checkOpen(): void;
}

/** This many values are in memory at a time. */
const KEYS_PER_BATCH = 250;

/**
 * Gives the live keys in batches that are never empty. A server that fails does not keep the others from being listed,
 * so that a loop which deletes gets as far as it can. The listing then ends with that server's error.
 */
export async function* listKeys(core: Core, request: ListingRequest): AsyncGenerator<string[], void> {
  request.checkOpen();
  if (!core.settings.enabled) return;
  const failures: MemcachedError[] = [];
  const noteFailure = (error: unknown): void => {
    if (!isOutage(error) || error.code === 'CLOSED') throw error;
    // Keyv 6 swallows what its iterator throws, and so do many services.
    core.reporter.report(error, undefined, 'each time');
    failures.push(error);
  };
  try {
    await core.cluster.prepare();
    const listing = new Listing(core, request);
    for (const shard of listing.shards) {
      try {
        yield* listing.keysOn(shard);
      } catch (error) {
        noteFailure(error);
      }
    }
    listing.finish();
  } catch (error) {
    noteFailure(error);
  }
  if (failures[0]) throw failures[0];
}

/** One walk over the servers, as they were listed when it began. */
class Listing {
  readonly shards: readonly Shard[];
  readonly #core: Core;
  readonly #request: ListingRequest;
  readonly #progress: ListingProgress;
  readonly #current: Core['cluster']['membership'];
  readonly #previous: Core['cluster']['membership'] | undefined;
  /** During a warm resize, a key that has moved may be on two servers. These have been taken from one of them. */
  readonly #moved = new Set<string>();
  readonly #unnamed = { count: 0, example: '' };

  constructor(core: Core, request: ListingRequest) {
    this.shards = core.router.shards;
    this.#core = core;
    this.#request = request;
    this.#progress = Object.assign(request.progress ?? {}, { server: 0, servers: this.shards.length, items: 0 });
    this.#current = core.cluster.membership;
    this.#previous = core.cluster.warm?.membership;
  }

  async *keysOn(shard: Shard): AsyncGenerator<string[], void> {
    const { checkOpen } = this.#request;
    this.#progress.server++;
    const wants = (serverKey: string): boolean => {
      checkOpen();
      this.#progress.items++;
      return this.#matches(this.#request.space.nameOf(serverKey));
    };
    for (const block of await dumpKeys(shard.node, this.#core.cluster.settings.timeout, { wants, onBusy: checkOpen })) {
      const candidates = block.filter((serverKey) => this.#take(serverKey, shard));
      for (let at = 0; at < candidates.length; at += KEYS_PER_BATCH) {
        checkOpen();
        const names = await this.#liveNames(candidates.slice(at, at + KEYS_PER_BATCH));
        if (names.length > 0) yield names;
      }
    }
  }

  /** Says what the listing could not cover. */
  finish(): void {
    const { count, example } = this.#unnamed;
    if (count > 0) {
      const message =
        `A listing left out ${count} of the live entries, such as ${show(`${example}…`)}: their keys are too long for ` +
        'memcached, which holds only a hash of each. Evict them by a tag or with clear(), or make the keys shorter.';
      this.#core.reporter.report(new MemcachedError('INVALID_KEY', message));
    }
    if (this.#core.cluster.membership !== this.#current) {
      throw new MemcachedError(
        'NODE_UNAVAILABLE',
        'The servers changed during the listing, so it may lack keys. List again.',
      );
    }
  }

  #matches(found: EntryName | undefined): boolean {
    const { prefix } = this.#request;
    return found !== undefined && (found.name.startsWith(prefix) || (found.isCut && prefix.startsWith(found.name)));
  }

  /** False for a leftover on a server that does not own the key, such as a stand-in's, and for a key's second copy. */
  #take(serverKey: string, { node }: Shard): boolean {
    const owner = this.#current.ownerOf(serverKey);
    const previousOwner = this.#previous?.ownerOf(serverKey) ?? owner;
    if (node !== owner && node !== previousOwner) return false;
    if (owner === previousOwner) return true;
    if (this.#moved.delete(serverKey)) return false;
    this.#moved.add(serverKey);
    return true;
  }

  async #liveNames(serverKeys: readonly string[]): Promise<string[]> {
    const batch = new CallBatch(serverKeys.length);
    const areLive = await Promise.all(serverKeys.map((serverKey) => this.#isLive(serverKey, batch)));
    const live = serverKeys.filter((_, at) => areLive[at]).map((serverKey) => this.#request.space.nameOf(serverKey)!);
    for (const { name } of live.filter(({ isCut }) => isCut)) {
      this.#unnamed.count++;
      this.#unnamed.example = name;
    }
    return live.filter(({ isCut }) => !isCut).map(({ name }) => name);
  }

  /** A stale value counts, since it can still be served, and a loop that deletes must reach it. */
  async #isLive(serverKey: string, batch: CallBatch): Promise<boolean> {
    const { entry } = await peek(this.#core, Object.assign(new Call(this.#request.space, '', serverKey), { batch }));
    return entry !== undefined && isAlive(entry, Infinity);
  }
}
