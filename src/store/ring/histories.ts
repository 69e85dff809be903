import { Activity } from '../../base/activity.js';
import { dropOldest } from '../../base/bounds.js';
import { MemcachedError } from '../../base/errors.js';
import { warnOnce } from '../../base/warnings.js';
import type { Membership } from '../../client/membership.js';
import { Ring } from '../../placement/ring.js';
import { addressOf, type Server } from '../../placement/servers.js';
import type { Keyspace } from '../format/keyspace.js';
import { type ListRecord, listIdOf, type ServerList, sampleOf } from '../format/server-lists.js';
import type { Reporter } from '../monitoring/reporter.js';
import type { Shard } from '../shard/index.js';
import { History } from './history.js';
import type { Router } from './router.js';

/** A history that is dropped is read from the servers again. */
const MOST_NAMESPACES = 2000;
const MOST_RINGS = 100;
const MOST_DEPARTURES = 10_000;
const TOO_MANY_NAMESPACES =
  `This store has no namespace, and has made over ${MOST_NAMESPACES} with withNamespace, so a call may have to ask ` +
  "every server about its namespace first. Give the store a namespace: memcachedRing({ namespace: 'shop' }). Those " +
  'inside it then cost nothing more, though they start cold.';

/** The histories of the namespaces in use, and what they share. */
export class Histories {
  /** Goes up whenever the list changes or a server comes back. */
  changes = 0;
  /** The fingerprint of the list that this process had before, if it knows of one. */
  cameFrom: string | undefined;
  /** Set for a process that must never record its list. */
  isVisitor = false;
  /** The writes of records that are in progress. */
  readonly writes: Activity = new Activity();
  readonly router: Router;
  readonly #reporter: Reporter;
  readonly #byKey = new Map<string, History>();
  /** Building a ring is slow, and each read of a history makes new records of the same few lists. */
  readonly #ringsById = new Map<string, Ring | undefined>();
  readonly #rings = new WeakMap<ListRecord, Ring | undefined>();
  /** The addresses that have left the list. */
  readonly #departed = new Set<string>();
  #sampled: { ring: Ring; sample: string | undefined } | undefined;

  constructor(router: Router, reporter: Reporter) {
    this.router = router;
    this.#reporter = reporter;
    this.cameFrom = router.cluster.warm?.membership.fingerprint;
  }

  get list(): ServerList {
    const { membership, warm, settings, warmFor } = this.router.cluster;
    if (this.#sampled?.ring !== membership.ring)
      this.#sampled = { ring: membership.ring, sample: sampleOf(membership.ring) };
    // Under discovery, a process that starts may be the first to see a list. Those that run will take it up warm.
    const expected = settings.discovery && this.cameFrom === undefined ? warmFor || undefined : undefined;
    return { servers: membership.ring.servers, sample: this.#sampled.sample, warmFor: warm?.warmFor ?? expected };
  }

  get shards(): readonly Shard[] {
    return this.router.shards;
  }

  of({ listsKey }: Pick<Keyspace, 'listsKey'>): History {
    let history = this.#byKey.get(listsKey);
    if (!history) {
      history = new History(listsKey, this);
      if (this.#byKey.size >= MOST_NAMESPACES) warnOnce(this, 'namespaces', TOO_MANY_NAMESPACES);
      dropOldest(this.#byKey.set(listsKey, history), MOST_NAMESPACES);
    }
    return history;
  }

  /** The name of the key's server under a past list. */
  ownerUnder(list: ListRecord, serverKey: string): string | undefined {
    const name = this.#ringOf(list)?.locate(serverKey).name;
    return list.away?.includes(name!) ? undefined : name;
  }

  reportDamage(key: string): void {
    const message = `The item ${key} is damaged, and is ignored. Check that no other program writes to that key.`;
    this.#reporter.report(new MemcachedError('CODEC', message));
  }

  warnOfRival(listsKey: string, rival: ListRecord): void {
    const [own, other] = [this.list, rival].map(({ servers }) => servers.map(describeServer).sort().join(', '));
    const lists = own === other ? `[${own}] with two placements` : `[${own}] here, and [${other}] elsewhere`;
    const message =
      `Two server lists are in use for the same namespace (${listsKey}): ${lists}. Each side keeps losing the entries ` +
      'and sessions that the two place differently. Give each application a namespace of its own, and all processes ' +
      'of one application the same servers and placement.';
    warnOnce(this, 'rival', message);
  }

  /** The servers that have left are told too, since a later list may hold none but those. */
  onResized(before: Membership): void {
    const { nodes } = this.router.cluster;
    const departed = before.nodes.filter((node) => !nodes.includes(node)).map((node) => this.router.shardOf(node));
    const nameAt = new Map(before.ring.servers.map((server) => [addressOf(server), server.name]));
    const names = new Set(nameAt.values());
    const returned = this.list.servers.filter((server) => {
      const wasElsewhere =
        this.#departed.delete(addressOf(server)) || (nameAt.get(addressOf(server)) ?? server.name) !== server.name;
      return wasElsewhere && names.has(server.name);
    });
    this.onServersChanged();
    this.cameFrom = before.fingerprint;
    for (const history of this.#byKey.values())
      history.onResized(
        departed,
        returned.map(({ name }) => name),
      );
  }

  /** The servers are to be asked again, and the reads under way must wait for that. */
  onServersChanged(): void {
    this.changes++;
    for (const { journal } of this.shards) journal.watch.distrustReads();
  }

  onLeft(address: string): void {
    dropOldest(this.#departed.add(address), MOST_DEPARTURES);
  }

  /**
   * The ring of a past list. If that had another placement we cannot build it, and all entries from before it are
   * misses.
   */
  #ringOf(list: ListRecord): Ring | undefined {
    if (!this.#rings.has(list)) {
      const id = listIdOf(list);
      if (!this.#ringsById.has(id)) {
        const ring =
          list.servers.length > 0 ? new Ring(list.servers, this.router.cluster.settings.placement) : undefined;
        dropOldest(this.#ringsById.set(id, ring && sampleOf(ring) === list.sample ? ring : undefined), MOST_RINGS);
      }
      this.#rings.set(list, this.#ringsById.get(id));
    }
    return this.#rings.get(list);
  }
}

function describeServer({ name, weight }: Server): string {
  return weight === 1 ? name : `${name} with weight ${weight}`;
}
