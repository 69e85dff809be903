import { hash } from 'node:crypto';
import type { MemcachedError } from '../../../base/errors.js';
import type { Cluster } from '../../../client/cluster.js';
import type { Membership } from '../../../client/membership.js';
import { isKey } from '../../../limits/key.js';
import { payloadOf, storage } from '../../../protocol/requests.js';
import type { Node } from '../../../transport/node.js';
import { randomId } from '../../format/entry.js';
import { journalKey } from '../../format/keyspace.js';
import { MissedKeys } from '../../format/missed-keys.js';
import { fetchItem, rewrite, send } from '../commands.js';
import type { Shard } from '../shard.js';
import { IN_ORDER, ringBell } from './bells.js';

/** The keys of one hand-over. The id lets a process remove just the lines that it has replayed. */
export interface JournalLine {
  id: string;
  keys: readonly string[];
}

/** What one server holds of another's journal. */
export interface JournalCopy {
  lines: JournalLine[];
  /** Changes whenever some process removes lines, and is gone a little later. */
  replayMark: string | undefined;
}

/** Readers ask all of these servers, so in a large ring their number is bounded. */
const MOST_HOLDERS = 8;
/** A writer compacts a copy each time that it has appended this much. */
const COMPACT_AFTER_BYTES = 256 * 1024;
const MOST_COMPACTED_BYTES = 512 * 1024;
const FEWEST_COMPACTED_BYTES = 32;
/** Far longer than a read waits for its check. */
const REPLAY_MARK_TTL = 10_000;
const EXPIRED = -1;

/** The items in which other servers, its holders, keep copies of one server's journal. */
export class JournalCopies {
  readonly #shard: Shard;
  readonly #cluster: Cluster;
  readonly #appendedBytes = new WeakMap<Node, number>();
  #placement: { membership: Membership; key: string; holders: Node[] } | undefined;

  constructor(shard: Shard, cluster: Cluster) {
    this.#shard = shard;
    this.#cluster = cluster;
  }

  /** The servers that may hold a copy, in the order in which writers try them. Every process finds the same ones. */
  get holders(): readonly Node[] {
    return this.#place().holders;
  }

  async exists(holder: Node): Promise<boolean> {
    return (await fetchItem(holder, 'get', this.#place().key, IN_ORDER)) !== undefined;
  }

  async read(holder: Node): Promise<JournalCopy> {
    const { key } = this.#place();
    // The mark is set before lines are removed, and read after them. So whoever finds them gone also finds the mark.
    const [item, mark] = await Promise.all([
      fetchItem(holder, 'get', key, IN_ORDER),
      fetchItem(holder, 'get', `${key}:replayed`, IN_ORDER),
    ]);
    return { lines: parse(item?.bytes.toString()), replayMark: mark?.bytes.toString() };
  }

  /** False if the holder has no room for the line, or other writers kept getting in the way. */
  async append(holder: Node, line: JournalLine): Promise<boolean> {
    return (await this.#append(holder, line)) && ringBell(holder);
  }

  async #append(holder: Node, line: JournalLine): Promise<boolean> {
    const payload = payloadOf(spell([line]));
    const appendedBytes = (this.#appendedBytes.get(holder) ?? 0) + payload.bytes;
    const isDue = appendedBytes > COMPACT_AFTER_BYTES;
    this.#appendedBytes.set(holder, isDue ? 0 : appendedBytes);
    if (isDue && (await this.#compact(holder, line, MOST_COMPACTED_BYTES))) return true;
    // `append` needs an item and `add` needs none, and another writer may make it between the two.
    for (const verb of ['append', 'add', 'append'] as const) {
      if (await send(holder, storage(verb, this.#place().key, payload, 0), IN_ORDER).catch(falseIfRefused)) return true;
    }
    // The holder may have a small item limit, or no memory left for large items.
    for (let mostBytes = MOST_COMPACTED_BYTES; mostBytes >= FEWEST_COMPACTED_BYTES; mostBytes /= 4) {
      if (await this.#compact(holder, line, mostBytes)) return true;
    }
    return false;
  }

  /** Removes lines that have been replayed. */
  async remove(holder: Node, ids: ReadonlySet<string>): Promise<void> {
    const mark = storage('set', `${this.#place().key}:replayed`, payloadOf(String(randomId())), REPLAY_MARK_TTL);
    await send(holder, mark, IN_ORDER);
    await this.#rewrite(holder, (lines) => lines.filter(({ id }) => !ids.has(id)));
  }

  /** Makes one line of the copy and `line`, without repeats. If that is too long, its keys are folded. */
  #compact(holder: Node, line: JournalLine, mostBytes: number): Promise<boolean> {
    return this.#rewrite(holder, (lines) => {
      const keys = new MissedKeys([...lines, line].flatMap((each) => each.keys));
      keys.foldIfFull();
      keys.foldToFit(mostBytes);
      return [{ id: randomId().toString(36), keys: [...keys] }];
    }).catch(falseIfRefused);
  }

  #rewrite(holder: Node, change: (lines: JournalLine[]) => JournalLine[]): Promise<boolean> {
    return rewrite(holder, this.#place().key, (text) => {
      const lines = change(parse(text));
      // The entries that a line stands for may have no TTL, so the copy has none either.
      if (lines.length > 0) return { text: spell(lines), ttl: 0 };
      return text === undefined ? undefined : { text: '', ttl: EXPIRED };
    });
  }

  #place(): { key: string; holders: Node[] } {
    const { membership } = this.#cluster;
    if (this.#placement && this.#placement.membership === membership) return this.#placement;
    const { name } = this.#shard;
    // There is no list until discovery has found one.
    const others = (membership?.nodes ?? []).flatMap((node, at) =>
      node === this.#shard.node ? [] : { node, rank: hash('md5', `${name} ${membership.ring.servers[at]!.name}`) },
    );
    others.sort((one, other) => (one.rank < other.rank ? -1 : 1));
    const holders = others.slice(0, MOST_HOLDERS).map(({ node }) => node);
    this.#placement = { membership, key: journalKey(name), holders };
    return this.#placement;
  }
}

/** A server key has no space or line end, so these can separate them. */
function spell(lines: readonly JournalLine[]): string {
  return lines.map(({ id, keys }) => `${id} ${keys.join(' ')}\n`).join('');
}

function parse(text: string | undefined): JournalLine[] {
  const lines = text?.split('\n').filter(Boolean) ?? [];
  return lines.map((line) => {
    const [id, ...keys] = line.split(' ');
    return { id: id!, keys: keys.filter(isKey) };
  });
}

/** A holder that is up may still lack the room. */
function falseIfRefused(error: MemcachedError): false {
  if (error.code !== 'SERVER' && error.code !== 'VALUE_TOO_LARGE') throw error;
  return false;
}
