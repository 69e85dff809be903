// Invariant: once an eviction has resolved, no entry is valid that was built on a value from before it.
//
// An outer entry cannot just take the tags of its inner calls. An eviction reaches the servers at different moments,
// so the outer entry could get a new token on its own server while an inner call still hits on another. Instead it
// records the very tokens that the inner call saw, each with its server, and a hit checks them there.
//
// An inner call "pins" its stamps, which is to note their tokens, before it reads its key. An eviction changes the
// key first, and deletes the stamp of the call's own tag after that. On the inner call's server:
//
//     the inner call                           the writer, who has changed the row
//     1. pins its stamps                       a. deletes or overwrites the key, if it evicts one call
//     2. reads its key, and perhaps loads      b. deletes the stamps
//
// If 1 comes before b, the outer entry has a token that b deletes, and no token ever returns. Otherwise 2 comes after
// a and b, and finds no valid entry or lease from before them, so its value is new.
//
// That argument holds only if both use the same server for the key. So an inner call skips the memory tier, no outer
// result is built on a stand-in's value, and dependencies count only under the server list that they were read under.
//
// What an inner value rests on beyond that, its result tags and its own dependencies, is added with the tokens that
// its entry or its load recorded. The same argument holds for each of those.
import { performance } from 'node:perf_hooks';
import { CallBatch } from '../../protocol/call-batch.js';
import { NO_DEPENDENCIES, parseGroups, spellGroup } from '../format/dependencies.js';
import type { EntryStamp, Tokens } from '../format/entry.js';
import type { NotStoredReason } from '../monitoring/facts.js';
import type { Location, Shard } from '../shard/index.js';
import type { Router } from './router.js';

/** Why the dependencies of a result are not all known, so that it cannot be stored. */
export interface Gap {
  reason: NotStoredReason;
  /** Set if the cause will last. */
  warning?: string;
  /** Set if the result may show a write that has not ended, and so is for its own caller alone. */
  isPrivate?: boolean;
}

/** A server could not be asked. This process can still share the result, until it evicts anything. */
export const OUTAGE: Gap = { reason: 'outage' };

export function lastingGap(reason: NotStoredReason, causeAndCure: string): Gap {
  const warning = `A result was not stored, because ${causeAndCure}, or set inherit: false and evict it by its own tags.`;
  return { reason, warning };
}

interface Group {
  shard: Shard;
  listsKey: string;
  listNumber: number;
  tokens: Map<string, number>;
}

/** Each hit reads all of an entry's stamps, so their number is bounded. */
const MOST_STAMPS = 5000;
/** Each entry of a batch carries all that its loader depended on. */
const MOST_STAMPS_IN_BATCH = 20_000;
/** How long a stamp that a pin creates must last, until the result is stored and prolongs it. */
const PINNED_FOR = 120_000;

/** Gathers the dependencies of one run of a loader. */
export class Dependencies {
  gap: Gap | undefined = undefined;
  readonly #router: Router;
  readonly #groups: Group[] = [];
  readonly #most: number;
  #size = 0;

  /** `entries` is how many the loader fills. */
  constructor(router: Router, entries = 1) {
    this.#router = router;
    this.#most = Math.min(MOST_STAMPS, Math.floor(MOST_STAMPS_IN_BATCH / entries));
  }

  /** The dependencies in the form in which an entry holds them. */
  get stamps(): readonly EntryStamp[] {
    if (this.#size === 0) return NO_DEPENDENCIES;
    const isAlone = this.#router.cluster.membership.nodes.length === 1;
    return this.#groups.flatMap(({ shard, listsKey, listNumber, tokens }) => {
      const stamps = Array.from(tokens, ([key, token]) => ({ key, token }));
      return spellGroup({ serverId: isAlone ? '' : shard.id, listsKey, listNumber, stamps });
    });
  }

  /** Depends on the tokens that these stamps have now, on the location's server. */
  async pin(location: Location, keys: readonly string[]): Promise<void> {
    const { shard, space, history } = location;
    if (location.standsInFor) return this.spoil(OUTAGE);
    const ensure = async (key: string): Promise<EntryStamp> => {
      const { token } = await shard.stamps.ensure(key, location, Date.now() + PINNED_FOR);
      return { key, token };
    };
    const stamps = await shard.afterChangesOf(keys, () => Promise.all(keys.map(ensure)));
    this.#add(shard, space.listsKey, history.listNumber, stamps);
  }

  /** Depends on all that an entry or a lease at this location depends on. */
  inherit({ shard, space, history, standsInFor }: Location, { namespaceToken, stamps, dependencies }: Tokens): void {
    if (standsInFor) this.spoil(OUTAGE);
    if (namespaceToken) {
      this.#add(shard, space.listsKey, history.listNumber, [{ key: space.stampKey, token: namespaceToken }, ...stamps]);
    }
    for (const group of parseGroups(dependencies)) {
      const holder = this.#router.shardWithId(group.serverId, shard);
      if (holder) this.#add(holder, group.listsKey, group.listNumber, group.stamps);
      else this.spoil({ reason: 'changed' });
    }
  }

  /** Notes that the result cannot be stored. Of several gaps, the one that lets the fewest callers share it is kept. */
  spoil(gap: Gap): void {
    if (!this.gap || this.gap === OUTAGE || gap.isPrivate) this.gap = gap;
  }

  /** Makes the stamps outlive an entry that lasts until `until`. */
  prolong(until: number): void {
    const batch = new CallBatch(this.#size);
    for (const { shard, tokens } of this.#groups) {
      for (const key of tokens.keys()) {
        if ((shard.stamps.lastSeen(key)?.expiresAt ?? 0) >= until) continue;
        void shard.stamps.prolong(key, { batch, lane: shard.node.laneOf(key) }, until);
      }
    }
  }

  #add(shard: Shard, listsKey: string, listNumber: number, stamps: readonly EntryStamp[]): void {
    if (this.gap) return;
    let group = this.#groups.find((each) => each.shard === shard && each.listsKey === listsKey);
    if (!group) {
      group = { shard, listsKey, listNumber, tokens: new Map() };
      this.#groups.push(group);
    }
    group.listNumber = Math.min(group.listNumber, listNumber);
    for (const { key, token } of stamps) {
      const known = group.tokens.get(key);
      if (known === undefined) this.#size++;
      else if (known !== token) this.spoil({ reason: 'changed' });
      group.tokens.set(key, token);
    }
    if (this.#size <= this.#most) return;
    const cause = `its cached calls have more than ${this.#most} keys and tags in all. Make fewer of them`;
    this.spoil(lastingGap('too-many-tags', cause));
  }
}

/** A dependency of an entry on `home` that no longer holds, if any. All of their servers are asked at once. */
export async function findChanged(
  router: Router,
  home: Shard,
  dependencies: readonly EntryStamp[],
): Promise<EntryStamp | undefined> {
  const [batch, now] = [new CallBatch(dependencies.length), performance.now()];
  const findings = parseGroups(dependencies).map(async (group) => {
    const shard = router.shardWithId(group.serverId, home);
    if (!shard) return dependencies[0];
    const history = router.histories.of(group);
    const checking = history.check(shard, now);
    const changed = await shard.findChanged(group.stamps, { batch, lane: shard.node.laneOf(group.listsKey) });
    if (checking) await checking;
    return history.isLatest(group.listNumber) ? changed : dependencies[0];
  });
  return (await Promise.all(findings)).find(Boolean);
}
