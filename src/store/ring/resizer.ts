// Each process times its own warm window, so one may still read from the previous list after another has stopped
// writing to it:
//
//     process A, past its window               process B, still in its window
//     leaves a cold mark on the new owner
//     deletes a key on the new owner only      misses on the new owner
//                                              finds the old value on the previous owner, but also the mark: a miss
//
// A process leaves the same mark when a change of its fails on a previous owner.
import { performance } from 'node:perf_hooks';
import type { WarmWindow } from '../../client/cluster.js';
import type { Membership } from '../../client/membership.js';
import type { Node } from '../../transport/node.js';
import { coldMarkKey, type Keyspace } from '../format/keyspace.js';
import type { Location, Shard } from '../shard/index.js';
import type { Router } from './router.js';

/** A warm window of this process that has ended, while those of other processes may not have. */
interface EndedWindow {
  previous: WarmWindow;
  othersEndBy: number;
  /** By the key of a namespace's stamp: the writing of its cold mark, or `undefined` once that is done. */
  marks: Map<string, Promise<void> | undefined>;
}

const MOST_NAMESPACES = 1000;
const MOST_MARKS = 10_000;
const MOST_DEPARTURES = 10_000;

/** Follows changes of the server list, so that none of them brings an old value back. */
export class Resizer {
  readonly #router: Router;
  /** The stamp keys of the namespaces that were opened last. */
  readonly #namespaces = new Set<string>();
  /** The addresses of servers that were removed. */
  readonly #departed = new Set<string>();
  #endedWindows: EndedWindow[] = [];

  constructor(router: Router) {
    this.#router = router;
    this.#follow('on');
  }

  /** Comes before every change in a namespace. Returns a promise, which never rejects, if the change must wait. */
  beforeChange(space: Keyspace): Promise<unknown> | undefined {
    return this.#markCold(space.stampKey);
  }

  /** Notes that a namespace is in use. */
  noteNamespace(space: Keyspace): void {
    addBounded(this.#namespaces, space.stampKey, MOST_NAMESPACES);
  }

  close(): void {
    this.#follow('off');
  }

  /** Leaves a namespace's cold marks, unless they have been left already. */
  #markCold(stampKey: string): Promise<unknown> | undefined {
    if (this.#endedWindows.length === 0) return undefined;
    this.#endedWindows = this.#endedWindows.filter(({ othersEndBy }) => othersEndBy > performance.now());
    const writing = this.#endedWindows.flatMap(({ previous, marks }) => {
      if (!marks.has(stampKey)) {
        if (marks.size >= MOST_MARKS) marks.clear();
        const mark = markCold(this.#router.shards, stampKey, previous).then(() => void marks.set(stampKey, undefined));
        marks.set(stampKey, mark);
      }
      return marks.get(stampKey) ?? [];
    });
    return writing.length > 0 ? Promise.all(writing) : undefined;
  }

  #follow(method: 'on' | 'off'): void {
    const { cluster } = this.#router;
    cluster[method]('cooled', this.#onCooled);
    cluster[method]('resized', this.#onResized);
    cluster[method]('joined', this.#onJoined);
    cluster[method]('left', this.#onLeft);
  }

  /** The namespaces in use are marked at once, for the sake of new processes that never had this window. */
  readonly #onCooled = (previous: WarmWindow): void => {
    this.#endedWindows.push({ previous, othersEndBy: performance.now() + coldMarkTtlOf(previous), marks: new Map() });
    for (const stampKey of this.#namespaces) void this.#markCold(stampKey);
  };

  readonly #onResized = (before: Membership): void => this.#router.history.leave(before.ring);

  /**
   * A server that rejoins may hold entries that were changed while it was away. History hides them from this
   * process. Deleting the server's stamps hides them from new processes too.
   */
  readonly #onJoined = (node: Node): void => {
    if (!this.#departed.delete(node.address)) return;
    const shard = this.#router.shardOf(node);
    for (const stampKey of this.#namespaces) shard.discard(stampKey);
    shard.onBack();
  };

  readonly #onLeft = (node: Node): void => addBounded(this.#departed, node.address, MOST_DEPARTURES);
}

/** Adds a member as the newest, and drops the oldest if there are then too many. */
function addBounded(set: Set<string>, member: string, most: number): void {
  set.delete(member);
  if (set.add(member).size > most) set.delete(set.values().next().value!);
}

/** By this long after one process's window has ended, every window that overlapped it has ended too. */
function coldMarkTtlOf({ warmFor }: WarmWindow): number {
  return 2 * warmFor;
}

/** Never rejects. */
export async function markCold(
  shards: readonly Shard[],
  namespaceStampKey: string,
  previous: WarmWindow,
): Promise<void> {
  const key = coldMarkKey(namespaceStampKey, previous.membership.fingerprint);
  await Promise.all(shards.map((shard) => shard.markCold(key, coldMarkTtlOf(previous))));
}

export function isMarkedCold(onNewOwner: Location, { membership }: WarmWindow): Promise<boolean> {
  return onNewOwner.shard.isMarkedCold(coldMarkKey(onNewOwner.space.stampKey, membership.fingerprint), onNewOwner);
}
