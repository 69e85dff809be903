import { hash } from 'node:crypto';
import type { MemcachedError } from '../../../base/errors.js';
import type { Cluster } from '../../../client/cluster.js';
import type { Membership } from '../../../client/membership.js';
import { isKey } from '../../../limits/key.js';
import { compareAndSwap, payloadOf, storage } from '../../../protocol/requests.js';
import type { Node } from '../../../transport/node.js';
import { randomId } from '../../format/entry.js';
import { journalKey } from '../../format/keyspace.js';
import { MissedKeys } from '../../format/missed-keys.js';
import { ALONE, fetchItem, NO_CAS, type RawItem, send } from '../commands.js';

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
const ATTEMPTS = 4;
/** Far longer than a read waits for its check. */
const REPLAY_MARK_TTL = 10_000;
const EXPIRED = -1;

/** The items in which other servers, its holders, keep copies of one server's journal. */
export class JournalCopies {
  readonly #node: Node;
  readonly #cluster: Cluster;
  readonly #appendedBytes = new WeakMap<Node, number>();
  #placement: { membership: Membership; name: string; key: string; holders: Node[] } | undefined;

  constructor(node: Node, cluster: Cluster) {
    this.#node = node;
    this.#cluster = cluster;
  }

  /** The servers that may hold a copy, in the order in which writers try them. Every process finds the same ones. */
  get holders(): readonly Node[] {
    return this.#place().holders;
  }

  async read(holder: Node): Promise<JournalCopy> {
    const { key } = this.#place();
    // The mark is set before lines are removed, and read after them. So whoever finds them gone also finds the mark.
    const route = { batch: undefined, lane: holder.laneOf(key) };
    const [item, mark] = await Promise.all([
      fetchItem(holder, 'get', key, route),
      fetchItem(holder, 'get', `${key}:replayed`, route),
    ]);
    return { lines: parse(item), replayMark: mark?.bytes.toString() };
  }

  /** False if the holder has no room for the line, or other writers kept getting in the way. */
  async append(holder: Node, line: JournalLine): Promise<boolean> {
    const payload = payloadOf(spell([line]));
    const appendedBytes = (this.#appendedBytes.get(holder) ?? 0) + payload.bytes;
    const isDue = appendedBytes > COMPACT_AFTER_BYTES;
    this.#appendedBytes.set(holder, isDue ? 0 : appendedBytes);
    if (isDue && (await this.#compact(holder, line, MOST_COMPACTED_BYTES))) return true;
    // `append` needs an item and `add` needs none, and another writer may make it between the two.
    for (const verb of ['append', 'add', 'append'] as const) {
      if (await send(holder, storage(verb, this.#place().key, payload, 0), ALONE).catch(falseIfRefused)) return true;
    }
    return (await this.#compact(holder, line, MOST_COMPACTED_BYTES)) || this.#compact(holder, line, 0);
  }

  /** Removes lines that have been replayed. */
  async remove(holder: Node, ids: ReadonlySet<string>): Promise<void> {
    const mark = storage('set', `${this.#place().key}:replayed`, payloadOf(String(randomId())), REPLAY_MARK_TTL);
    await send(holder, mark, ALONE);
    await this.#rewrite(holder, (lines) => lines.filter(({ id }) => !ids.has(id)));
  }

  /** Makes one line of the copy and `line`, without repeats. If that is too long, its keys are folded. */
  #compact(holder: Node, line: JournalLine, mostBytes: number): Promise<boolean> {
    return this.#rewrite(holder, (lines) => {
      const keys = new MissedKeys();
      for (const each of [...lines, line]) for (const key of each.keys) keys.add(key);
      keys.foldIfFull();
      if (Buffer.byteLength([...keys].join()) > mostBytes) keys.fold();
      return [{ id: randomId().toString(36), keys: [...keys] }];
    }).catch(falseIfRefused);
  }

  async #rewrite(holder: Node, change: (lines: JournalLine[]) => JournalLine[]): Promise<boolean> {
    const { key } = this.#place();
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const item = await fetchItem(holder, 'gets', key, ALONE);
      const lines = change(parse(item));
      if (!item && lines.length === 0) return true;
      const payload = payloadOf(spell(lines));
      // The entries that a line stands for may have no TTL, so the copy has none either.
      const ttl = lines.length > 0 ? 0 : EXPIRED;
      const request =
        item && item.cas !== NO_CAS
          ? compareAndSwap(key, payload, ttl, item.cas!)
          : storage(item ? 'replace' : 'add', key, payload, ttl);
      if (await send(holder, request, ALONE)) return true;
    }
    return false;
  }

  /** Servers go by their names on the ring, since processes may reach one server under different addresses. */
  #place(): { key: string; holders: Node[] } {
    const { membership, previous } = this.#cluster;
    if (this.#placement && this.#placement.membership === membership) return this.#placement;
    const name =
      nameIn(membership, this.#node) ??
      nameIn(previous?.membership, this.#node) ??
      this.#placement?.name ??
      this.#node.address;
    // There is no list until discovery has found one.
    const others = (membership?.nodes ?? []).flatMap((node, at) =>
      node === this.#node ? [] : { node, rank: hash('md5', `${name} ${membership.ring.servers[at]!.name}`) },
    );
    others.sort((one, other) => (one.rank < other.rank ? -1 : 1));
    const holders = others.slice(0, MOST_HOLDERS).map(({ node }) => node);
    this.#placement = { membership, name, key: journalKey(name), holders };
    return this.#placement;
  }
}

function nameIn(membership: Membership | undefined, node: Node): string | undefined {
  return membership?.ring.servers[membership.nodes.indexOf(node)]?.name;
}

/** A server key has no space or line end, so these can separate them. */
function spell(lines: readonly JournalLine[]): string {
  return lines.map(({ id, keys }) => `${id} ${keys.join(' ')}\n`).join('');
}

function parse(item: RawItem | undefined): JournalLine[] {
  const texts = item?.bytes.toString().split('\n').filter(Boolean) ?? [];
  return texts.map((text) => {
    const [id, ...keys] = text.split(' ');
    return { id: id!, keys: keys.filter(isKey) };
  });
}

/** A holder that is up may still lack the room. */
function falseIfRefused(error: MemcachedError): false {
  if (error.code !== 'SERVER' && error.code !== 'VALUE_TOO_LARGE') throw error;
  return false;
}
