import { LRUCache } from 'lru-cache';
import { within } from '../../base/time-limit.js';
import { clusterOf } from '../../client/client.js';
import type { Cluster } from '../../client/cluster.js';
import { ValueCodec } from '../../values/index.js';
import { Reporter } from '../monitoring/reporter.js';
import { LoadOptionsReader } from '../options/call-options.js';
import { readStoreOptions, type StoreOptions, type StoreSettings } from '../options/store-options.js';
import { History } from '../ring/history.js';
import { Recovery } from '../ring/recovery.js';
import { Resizer } from '../ring/resizer.js';
import { Router } from '../ring/router.js';
import { Packer } from '../shard/fitter.js';
import { Invalidator } from './invalidate.js';
import { Flights } from './load/flights.js';
import { LeaseWatch } from './load/lease-watch.js';
import { LoadRunner } from './load/load-runner.js';
import { Lookups } from './load/lookup.js';
import { Origin } from './load/origin.js';
import { MemoryTier } from './memory/memory-tier.js';
import { Reader } from './read.js';
import { Writer } from './write.js';
import { WriteOrder } from './write-order.js';

/**
 * What a store shares with its namespaces. This wires the features together, and stops with the last store.
 * docs/architecture.md names the file in which each feature explains itself.
 */
export class Core {
  readonly settings: StoreSettings;
  readonly loadOptions: LoadOptionsReader;
  readonly cluster: Cluster;
  readonly router: Router;
  readonly reporter: Reporter;
  readonly resizer: Resizer;
  readonly memory: MemoryTier | undefined;
  readonly reader: Reader;
  readonly writer: Writer;
  readonly invalidator: Invalidator;
  readonly origin: Origin;
  readonly lookups: Lookups;
  /** An object for each of the namespaces that were used last, by the key of its stamp. */
  readonly sites: LRUCache<string, object> = new LRUCache({
    maxSize: 10_000,
    sizeCalculation: () => 1,
    memoMethod: () => ({}),
  });
  readonly #flights = new Flights();
  readonly #recovery: Recovery;

  constructor(options: StoreOptions | undefined) {
    const settings = readStoreOptions(options);
    const { enabled, warmFor, previousServers } = settings;
    const cluster = clusterOf(settings.client)!;
    if (warmFor !== undefined) cluster.warmFor = warmFor;
    if (previousServers && enabled) cluster.assumePrevious(previousServers, cluster.warmFor);
    this.settings = settings;
    this.loadOptions = new LoadOptionsReader(settings);
    this.cluster = cluster;
    const history = new History();
    this.router = new Router(cluster, history);
    this.resizer = new Resizer(this.router, history);
    this.reporter = new Reporter(cluster);
    this.#recovery = new Recovery(this.router, this.reporter);
    this.origin = new Origin(this.reporter);
    const codec = new ValueCodec(settings.classes, settings.codec);
    this.memory =
      settings.memory && new MemoryTier(settings.memory, codec, (key) => void this.reader.read(key, 'get', 0));
    const parts = {
      enabled,
      codec,
      memory: this.memory,
      router: this.router,
      resizer: this.resizer,
      recovery: this.#recovery,
      reporter: this.reporter,
      packer: new Packer(settings),
      order: new WriteOrder(),
      flights: this.#flights,
      origin: this.origin,
    };
    this.reader = new Reader(parts);
    this.writer = new Writer(parts);
    this.invalidator = new Invalidator(parts);
    const loadRunner = new LoadRunner(parts);
    this.lookups = new Lookups({ ...parts, reader: this.reader, loadRunner, leaseWatch: new LeaseWatch(cluster) });
  }

  /** Lets the work in progress end, and closes the idle sockets. A later call opens new ones. */
  async rest(): Promise<void> {
    await this.#drain();
    if (this.settings.ownsClient) await this.waitBriefly(this.cluster.hangUp());
  }

  async stop(): Promise<void> {
    await this.#drain();
    this.memory?.clear();
    this.resizer.close();
    this.#recovery.close();
    this.reporter.close();
    if (this.settings.ownsClient) await this.settings.client.close();
  }

  /** A loader may never settle, and other namespaces may never pause, so closing waits for one `timeout` at most. */
  waitBriefly(work: Promise<void>): Promise<unknown> {
    return within(work, this.cluster.settings.timeout);
  }

  async #drain(): Promise<void> {
    await this.waitBriefly(this.lookups.activity.idle().then(() => this.#flights.activity.idle()));
    await this.#recovery.flush();
  }
}
