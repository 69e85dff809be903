import { isDeepStrictEqual } from 'node:util';
import { clusterOf } from '../../src/client/client.js';
import { CacheEvict, memcachedRing } from '../../src/index.js';
import { withSkew } from './clock.js';
import { Link } from './link.js';
import { limitersOn } from './rate-limits.js';
import { NAMESPACE } from './server-list.js';
import { sessionStoresOn } from './sessions.js';
import { LOAD_TIMEOUT, RETRY_BOUND, TIMEOUT, WARM_FOR } from './settings.js';
import { now } from './timeline.js';

/** A store with links and a clock of its own, which is all that sets one process apart from another. */
export class AppProcess {
  startedAt = now();
  isRunning = true;
  crashedAt = Infinity;
  /** When `close()` ended, unless it had crashed. */
  closedAt = Infinity;
  /** Set for a job that put its list in a record of lists that did not have it on top. */
  wasFirstToRecord = false;
  /** What it has believed over time: its server list, whether it is in a warm window, and which servers are down. */
  #views = [];
  /** The keys of each call in progress. */
  #calls = new Set();

  static async start(name, servers, list, options, random) {
    const links = await Promise.all(servers.map((server) => Link.open(server, random)));
    return new AppProcess(name, links, list, options);
  }

  constructor(name, links, list, { skew, jobDuring = undefined, ...options }) {
    const isJob = jobDuring !== undefined;
    const isInWindow = !isJob && list.isWarm && list.settledAt === Infinity;
    this.name = name;
    this.links = new Map(links.map((link) => [link.server, link]));
    this.skew = skew;
    this.isJob = isJob;
    /** For a job, the list in whose window it started. */
    this.jobDuring = jobDuring;
    if (!isJob) list.processes.push(this);
    this.maxAge = options.memory?.maxAge ?? 0;
    this.rehashes = options.failover === 'rehash';
    this.store = memcachedRing({
      servers: this.#listings(list),
      ...(isInWindow && { previousServers: this.#listings(list.before), warmFor: WARM_FOR }),
      namespace: NAMESPACE,
      timeout: TIMEOUT,
      connectTimeout: 4 * TIMEOUT,
      loadTimeout: LOAD_TIMEOUT,
      compress: true,
      ...options,
    });
    this.sessions = this.store.withNamespace('sessions');
    this.sessionStores = sessionStoresOn(this.sessions);
    this.limiters = limitersOn(this.store);
    this.#see({ list, takenUpAt: this.startedAt, isInWindow, down: [] });
    this.#follow();
  }

  get endedAt() {
    return Math.min(this.crashedAt, this.closedAt);
  }

  get view() {
    return this.#views.at(-1);
  }

  /** The views that it had between two times, oldest first. */
  viewsDuring(from, to) {
    const first = this.#views.findLastIndex(({ since }) => since <= from);
    return this.#views.slice(Math.max(first, 0)).filter(({ since }) => since <= to);
  }

  /** Runs a call on these keys. */
  async call(keys, run) {
    this.view.list.use(keys);
    this.#calls.add(keys);
    try {
      return await withSkew(this.skew, run);
    } finally {
      this.#calls.delete(keys);
    }
  }

  /** Unlike `store.delete`, this reaches the outer results that were built from the key. */
  async evict(key) {
    await this.writeRow(key);
    // The decorator only warns if the store was closed under it, where the store's own calls reject.
    if (!this.isRunning && this.store.metrics().reasons.closed) throw Object.assign(new Error(), { code: 'CLOSED' });
  }

  @CacheEvict({ store: (process) => process.store, key: (key) => key })
  async writeRow(_key) {}

  switchTo(list) {
    list.processes.push(this);
    for (const keys of this.#calls) list.use(keys);
    const { list: before, routedSince } = this.view;
    const takenUpAt = now();
    // If it sat out the list in between, nothing changes for its store.
    const hasStayed = isDeepStrictEqual(this.#listings(before), this.#listings(list));
    const switching = this.store.setServers(this.#listings(list), { warmFor: list.isWarm ? WARM_FOR : 0 });
    this.#see({ list, takenUpAt, hasStayed, ...(hasStayed ? { routedSince } : { isInWindow: list.isWarm }) });
    return switching;
  }

  tamper(tampering) {
    for (const link of this.links.values()) link.tamper(tampering);
  }

  /** Notes how far its journals have got. */
  sample() {
    const time = now();
    for (const { server, journal } of this.store.metrics().nodes) {
      const link = this.#linkAt(server);
      if (journal === 0) link.caughtUp.mark();
      else if (this.reachableServers(link.server, time - RETRY_BOUND, time).length > 0) link.retried.mark();
    }
  }

  /** The servers beside `except` that were on its list, and answered, all the time. */
  reachableServers(except, from, to) {
    const views = this.viewsDuring(from, to);
    return [...this.links.keys()].filter(
      (server) =>
        server !== except &&
        views.every(({ list }) => list.servers.includes(server)) &&
        !this.links.get(server).trouble.touches(from, to),
    );
  }

  async close() {
    this.isRunning = false;
    await Promise.all([this.sessions.close(), this.store.close()]);
    if (this.crashedAt === Infinity) this.closedAt = now();
  }

  /** Nothing more gets out. The store is closed behind the cut links only to free it. */
  crash() {
    this.crashedAt = now();
    for (const link of this.links.values()) link.disturb('refuse');
    return this.close();
  }

  #follow() {
    this.store.on('error', ({ server, message }) => {
      this.#linkAt(server)?.errors.mark();
      if (message.includes('that no server could take')) this.#linkAt(server).losses.mark();
    });
    this.store.on('nodeDown', ({ server }) => this.#setDown([...this.view.down, this.#linkAt(server).server]));
    this.store.on('nodeUp', ({ server }) => {
      const link = this.#linkAt(server);
      link.connections.mark();
      this.#setDown(this.view.down.filter((each) => each !== link.server));
    });
    // The promises speak of new connections and of warm windows, for which the store has no public events.
    const cluster = clusterOf(this.store.client);
    cluster.on('connected', ({ address }) => this.#linkAt(address).connections.mark());
    cluster.on('left', () => this.#forgetDepartedServers());
    cluster.on('cooled', () => this.#see({ isInWindow: false, routedSince: this.view.routedSince }));
  }

  /** A server that returns to the list starts as up. */
  #forgetDepartedServers() {
    const addresses = this.store.metrics().nodes.map(({ server }) => server);
    const down = this.view.down.filter((server) => addresses.includes(this.links.get(server).address));
    if (down.length < this.view.down.length) this.#setDown(down, { routedSince: this.view.routedSince });
  }

  #setDown(down, more = {}) {
    for (const [server, link] of this.links) {
      if (down.includes(server)) link.endOutage ??= link.trouble.begin();
      else link.endOutage = void link.endOutage?.();
    }
    this.#see({ down, ...more });
  }

  /** `routedSince` is when its keys last moved between servers. */
  #see(difference) {
    const since = now();
    this.#views.push({ ...this.view, since, routedSince: since, ...difference });
  }

  #linkAt(address) {
    return [...this.links.values()].find((link) => link.address === address);
  }

  #listings(list) {
    return list.servers.map((server) => this.links.get(server).listing);
  }
}
