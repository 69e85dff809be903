import { setTimeout as sleep } from 'node:timers/promises';
import { clusterOf } from '../client/client.js';
import { ValueCodec } from '../values/index.js';
import { Fleet } from './fleet/fleet.js';
import { Packer } from './fleet/packer.js';
import type { Context } from './operations/context.js';
import { Flights } from './operations/flights.js';
import { Loader } from './operations/loader.js';
import { WriteOrder } from './operations/write-order.js';
import { readStoreOptions, type StoreOptions, type StoreSettings } from './options.js';
import { Reporter } from './reporter.js';

/** The parts that a store shares with its namespaces. It stops when the last of them closes. */
export class Engine implements Context {
  readonly settings: StoreSettings;
  readonly fleet: Fleet;
  readonly codec: ValueCodec;
  readonly packer: Packer;
  readonly reporter: Reporter;
  readonly order: WriteOrder = new WriteOrder();
  readonly flights: Flights = new Flights();
  readonly loader: Loader;
  readonly #options: StoreOptions;
  #users = 0;
  #successor: Engine | undefined;

  constructor(options: StoreOptions | undefined) {
    const settings = readStoreOptions(options);
    const cluster = clusterOf(settings.client)!;
    if (settings.warmFor !== undefined) cluster.warmFor = settings.warmFor;
    if (settings.previousServers && settings.enabled) cluster.assumePrevious(settings.previousServers, cluster.warmFor);
    this.#options = { ...options };
    this.settings = settings;
    this.fleet = new Fleet(cluster);
    this.codec = new ValueCodec(settings.classes, settings.codec);
    this.packer = new Packer(settings);
    this.reporter = new Reporter(cluster);
    this.loader = new Loader(this);
  }

  retain(): void {
    this.#users++;
  }

  /** For a store that reopens: retains this engine, or if it has stopped, one with the same options. */
  retainAgain(): Engine {
    if (this.#successor) return this.#successor.retainAgain();
    if (this.#users === 0) {
      const { client, ownsClient } = this.settings;
      // The list may have changed since.
      const servers = ownsClient && client.servers.length > 0 ? client.servers : undefined;
      this.#successor = new Engine({ ...this.#options, servers });
    }
    const running = this.#successor ?? this;
    running.retain();
    return running;
  }

  /** With `hangUp`, idle sockets close even if namespaces remain, which open new ones when they need them. */
  async release(hangUp: boolean): Promise<void> {
    const { ownsClient, client } = this.settings;
    const isLast = --this.#users === 0;
    if (isLast || hangUp) await this.#briefly(this.loader.activity.idle());
    if (isLast) {
      await this.fleet.close();
      this.reporter.close();
      if (ownsClient) await client.close();
    } else if (hangUp && ownsClient) {
      await this.#briefly(this.fleet.cluster.hangUp());
    }
  }

  /** A loader may never settle, and other namespaces may never pause, so they get one `timeout`. */
  async #briefly(work: Promise<void>): Promise<void> {
    const done = new AbortController();
    await Promise.race([work, sleep(this.fleet.cluster.settings.timeout, undefined, done)]);
    done.abort();
  }
}
