import { LRUCache } from 'lru-cache';
import { Activity } from '../../base/activity.js';
import { atMost } from '../../base/bounds.js';
import { within } from '../../base/time-limit.js';
import { Turnstile } from '../../base/turnstile.js';
import { clusterOf } from '../../client/client.js';
import type { Cluster } from '../../client/cluster.js';
import { ValueCodec } from '../../values/index.js';
import { Keyspace } from '../format/keyspace.js';
import { Reporter } from '../monitoring/reporter.js';
import { LoadOptionsReader } from '../options/load-options-reader.js';
import { readStoreOptions, type StoreOptions, type StoreSettings } from '../options/store-options.js';
import { Recovery } from '../ring/recovery.js';
import { Resizer } from '../ring/resizer.js';
import { Router } from '../ring/router.js';
import { LargeBatches } from './large-batches.js';
import { Flights } from './load/flights.js';
import { LeaseWatch } from './load/lease-watch.js';
import { LocalChanges } from './local-changes.js';
import { MemoryTier } from './memory/memory-tier.js';
import { read } from './read.js';
import { Tables } from './tables.js';

const EVICTIONS_AT_A_TIME = 500;

/** The state that a store shares with its namespaces. Each operation is a function that takes it. */
export class Core {
  readonly settings: StoreSettings;
  readonly loadOptions: LoadOptionsReader;
  readonly cluster: Cluster;
  readonly codec: ValueCodec;
  readonly reporter: Reporter;
  readonly router: Router;
  readonly resizer: Resizer;
  readonly recovery: Recovery;
  readonly memory: MemoryTier | undefined;
  readonly changes: LocalChanges;
  readonly leaseWatch: LeaseWatch;
  readonly tables: Tables;
  readonly batches: LargeBatches = new LargeBatches();
  readonly flights: Flights = new Flights();
  readonly evictions: Turnstile = new Turnstile(EVICTIONS_AT_A_TIME);
  /** The calls of `getOrSet` that are in progress. */
  readonly lookups: Activity = new Activity();
  /** One object for each namespace in recent use, on which adapters hang what they remember about it. */
  readonly sites: LRUCache<string, object> = new LRUCache({ ...atMost(10_000), memoMethod: () => ({}) });

  /** A store that is opened again passes the `tables` of its earlier core, because its watchers are still running. */
  constructor(options: StoreOptions | undefined, tables?: Tables) {
    const settings = readStoreOptions(options);
    const { enabled, warmFor, previousServers, namespace } = settings;
    const cluster = clusterOf(settings.client)!;
    if (warmFor !== undefined) cluster.warmFor = warmFor;
    if (previousServers && enabled) cluster.assumePrevious(previousServers, cluster.warmFor);
    this.settings = settings;
    this.loadOptions = new LoadOptionsReader(settings);
    this.cluster = cluster;
    this.codec = new ValueCodec(settings.classes, settings.codec, settings);
    this.reporter = new Reporter(cluster);
    this.router = new Router(cluster, settings, this.reporter);
    this.resizer = new Resizer(this.router);
    this.recovery = new Recovery(this.router, this.reporter);
    this.memory =
      settings.memory && new MemoryTier(settings.memory, this.codec, (call) => void read(this, call, 'get', 0));
    this.changes = new LocalChanges(this.flights, this.memory);
    this.leaseWatch = new LeaseWatch(cluster);
    this.tables = tables ?? new Tables(new Keyspace(namespace === undefined ? [] : [namespace]));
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
    this.recovery.close();
    this.reporter.close();
    if (this.settings.ownsClient) await this.settings.client.close();
  }

  /** A loader may never settle, and other namespaces may never pause, so closing waits for one `timeout` at most. */
  waitBriefly(work: Promise<void>): Promise<unknown> {
    return within(work, this.cluster.settings.timeout);
  }

  async #drain(): Promise<void> {
    await this.waitBriefly(this.lookups.idle().then(() => this.flights.activity.idle()));
    await this.waitBriefly(this.flights.abandonLeases().then(() => this.router.histories.writes.idle()));
    await this.recovery.flush();
  }
}
