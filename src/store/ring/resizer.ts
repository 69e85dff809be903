// Each process times its own warm window, so one may still read from the previous list after another has stopped
// writing to it:
//
//     process A, past its window               process B, still in its window
//     leaves a cold mark on the new owner
//     deletes a key on the new owner only      misses on the new owner
//                                              finds the old value on the previous owner, but also the mark: a miss
//
// A process whose change fails on a previous owner leaves a mark too, for that owner alone.
//
// A process that was not told of the window, such as a job that starts in the middle of it, learns of it from the
// record of lists. It then makes its changes on the owners of both lists, whichever it has itself. One on the new
// list that cannot do so leaves the mark.
import { performance } from 'node:perf_hooks';
import { dropOldest } from '../../base/bounds.js';
import type { WarmWindow } from '../../client/cluster.js';
import { fingerprintOf, type Membership } from '../../client/membership.js';
import { addressOf } from '../../placement/servers.js';
import { coldMarkKey, type Keyspace } from '../format/keyspace.js';
import type { Location, Shard } from '../shard/index.js';
import type { History } from './history.js';
import type { Router } from './router.js';

/** As much of a warm window as its cold mark needs. */
type Cooled = Pick<WarmWindow, 'warmFor'> & { membership: Pick<Membership, 'fingerprint'> };

/** A warm window of this process that has ended, while those of other processes may not have. */
interface EndedWindow {
  previous: Cooled;
  othersEndBy: number;
  /** By the key of a namespace's stamp: the writing of its cold mark, or `undefined` once that is done. */
  marks: Map<string, Promise<void> | undefined>;
}

const MOST_NAMESPACES = 1000;
const MOST_MARKS = 10_000;
/** A recorded window is timed by another process's clock, which may be this far behind ours. */
const MOST_SKEW = 60_000;

/** Follows changes of the server list, so that none of them brings an old value back. */
export class Resizer {
  /** Goes up when this process learns of a window that others have opened. */
  windowsJoined = 0;
  readonly close: () => void;
  readonly #router: Router;
  /** The stamp keys of the namespaces that were opened last. */
  readonly #namespaces = new Set<string>();
  #endedWindows: EndedWindow[] = [];
  /** The latest window that this process was in, so that it does not join the same one twice. */
  #lastWindow: { own: Membership; to: string } | undefined;

  constructor(router: Router) {
    this.#router = router;
    this.#noteOwnWindow();
    this.close = router.cluster.follow({
      cooled: (previous) => {
        if (previous.joinedAs === 'straggler') return;
        this.#endWindow(previous);
        // The namespaces in use are marked at once, for the sake of new processes that never had this window.
        for (const stampKey of this.#namespaces) void this.leaveColdMarks(stampKey);
      },
      resized: (before) => {
        this.#noteOwnWindow();
        router.histories.onResized(before);
      },
      up: () => router.histories.onServersChanged(),
      left: ({ address }) => router.histories.onLeft(address),
    });
  }

  /** Comes before every change in a namespace. Returns a promise, which never rejects, if the change must wait. */
  beforeChange(space: Keyspace, shard: Shard): Promise<unknown> | undefined {
    const history = this.#router.histories.of(space);
    const followRecord = (): Promise<unknown> | undefined => {
      this.#joinWindow(history);
      return this.leaveColdMarks(space.stampKey);
    };
    return history.record(shard)?.then(followRecord) ?? followRecord();
  }

  /** Notes that a namespace is in use. */
  noteNamespace(space: Keyspace): void {
    this.#namespaces.delete(space.stampKey);
    dropOldest(this.#namespaces.add(space.stampKey), MOST_NAMESPACES);
  }

  /** Leaves a namespace's cold marks, unless they have been left already. */
  leaveColdMarks(stampKey: string): Promise<unknown> | undefined {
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

  /**
   * Joins a warm window that other processes have opened. A wrong clock can make this process leave it too early, but
   * it then leaves the cold mark, so that costs only misses.
   */
  #joinWindow({ warmChange }: History): void {
    const { cluster } = this.#router;
    if (!warmChange || cluster.previous || cluster.closed) return;
    const { to, from, isBehind } = warmChange;
    const window = {
      own: cluster.membership,
      to: isBehind ? fingerprintOf(to.servers) : cluster.membership.fingerprint,
    };
    if (this.#lastWindow?.own === window.own && this.#lastWindow.to === window.to) return;
    const { servers } = isBehind ? to : from;
    const warmFor = to.warmFor!;
    const cooled = { membership: { fingerprint: fingerprintOf(servers) }, warmFor };
    const timeLeft = isBehind ? warmFor : Math.min(to.since + warmFor - Date.now(), warmFor);
    if (timeLeft < -coldMarkTtlOf(cooled) - MOST_SKEW) return;
    this.#lastWindow = window;
    this.windowsJoined++;
    // Each process may reach a named server under an address of its own, so another's address for it is of no use.
    const reachable = servers.flatMap((server) => {
      const own = cluster.servers.find(({ name }) => name === server.name);
      return own ? { ...own, weight: server.weight } : server.name === addressOf(server) ? server : [];
    });
    if (timeLeft > 0 && servers.length > 0 && reachable.length === servers.length) {
      cluster.joinWindow(reachable, { warmFor, joinedAs: isBehind ? 'straggler' : 'follower' }, timeLeft);
    } else if (!isBehind) this.#endWindow(cooled);
  }

  #noteOwnWindow(): void {
    const { previous, membership } = this.#router.cluster;
    if (previous) this.#lastWindow = { own: membership, to: membership.fingerprint };
  }

  #endWindow(previous: Cooled): void {
    this.#endedWindows.push({ previous, othersEndBy: performance.now() + coldMarkTtlOf(previous), marks: new Map() });
  }
}

/** By this long after one process's window has ended, every window that overlapped it has ended too. */
function coldMarkTtlOf({ warmFor }: Cooled): number {
  return 2 * warmFor;
}

/**
 * Tells readers on these shards to stop reading a namespace from the previous owners, or from only some of them.
 * The mark is empty in the first case, and has a line for each of those in the second. It never rejects.
 */
export async function markCold(
  shards: readonly Shard[],
  namespaceStampKey: string,
  previous: Cooled,
  only?: readonly Shard[],
): Promise<void> {
  const key = coldMarkKey(namespaceStampKey, previous.membership.fingerprint);
  const ttl = coldMarkTtlOf(previous);
  const addLines = (mark: string | undefined): string | undefined => {
    const lines = only!.filter((owner) => !isCold(mark, owner)).map(lineOf);
    return lines.length > 0 ? (mark ?? '') + lines.join('') : undefined;
  };
  const markOn = async (shard: Shard): Promise<void> => {
    const marking = only ? shard.rewriteNote(key, addLines, ttl) : shard.writeNote(key, '', ttl);
    if (!(await marking.catch(() => false))) await shard.journal.addAndHandOn(key);
  };
  await Promise.all(shards.map(markOn));
}

/** Whether changes may have stopped reaching the previous owner, so that it must not be read. */
export async function hasGoneCold(
  { shard, space, history }: Location,
  previousOwner: Shard,
  { membership, warmFor }: WarmWindow,
): Promise<boolean> {
  // A process may restart with `previousServers` long after the resize, when the cold mark has expired.
  if (Date.now() > history.takenUpAt + warmFor + MOST_SKEW) return true;
  return isCold(await shard.readNote(coldMarkKey(space.stampKey, membership.fingerprint)), previousOwner);
}

function isCold(mark: string | undefined, previousOwner: Shard): boolean {
  return mark === '' || (mark?.includes(lineOf(previousOwner)) ?? false);
}

function lineOf({ name }: Shard): string {
  return `${JSON.stringify(name)}\n`;
}
