import { EventEmitter } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import { detached } from '../base/detached.js';
import { MemcachedError } from '../base/errors.js';
import { clearTimeout, setTimeout } from '../base/timers.js';
import { Ring } from '../placement/ring.js';
import { addressOf, type Server } from '../placement/servers.js';
import type { Call } from '../protocol/call.js';
import { Node, type NodeListener } from '../transport/node.js';
import type { TransportSettings } from '../transport/settings.js';
import { Watchdog } from '../transport/watchdog.js';
import { Discovery } from './discovery.js';
import { DnsSource } from './dns-source.js';
import { EndpointSource } from './endpoint-source.js';
import { Membership } from './membership.js';
import type { ClientSettings } from './options.js';
import { sharedLookup } from './shared-lookup.js';
import { warningOfSplitNames } from './split-warning.js';

/** The list before the last change, and the length of the window in which it is kept warm. */
export interface WarmWindow {
  membership: Membership;
  warmFor: number;
  /**
   * Set if other processes opened the window, and this one only has its changes reach both lists. For a straggler,
   * which is still on the older list, `membership` is the newer one.
   */
  joinedAs?: 'follower' | 'straggler';
}

export interface ClusterEvents {
  down: [node: Node, outage: MemcachedError];
  up: [node: Node];
  /** A socket of the node's pool has become ready, and no call has been written to it yet. */
  connected: [node: Node];
  /** A failure that no call is there to report. */
  fault: [error: MemcachedError];
  /** Discovery has found the first list. */
  found: [];
  /** The server list has changed from this one. */
  resized: [before: Membership];
  /** This list is no longer kept warm. */
  cooled: [previous: WarmWindow];
  joined: [node: Node];
  left: [node: Node];
}

/** The live set of servers: which node serves a key now, and which did before the last change. */
export class Cluster extends EventEmitter<ClusterEvents> {
  readonly settings: ClientSettings;
  previous: WarmWindow | undefined;
  /** How long a change keeps the list before it warm, unless the change says otherwise. */
  warmFor = 0;
  readonly #nodeSettings: TransportSettings;
  readonly #watchdog: Watchdog;
  readonly #nodes = new Map<string, Node>();
  readonly #down = new Set<Node>();
  /** The nodes that have left, until their last calls have ended. */
  readonly #leaving = new Set<Node>();
  readonly #discovery: Discovery | undefined;
  #membership: Membership | undefined;
  #state: 'unused' | 'open' | 'resting' | 'closed' = 'unused';
  /** The poll that calls wait for: the first one, or the first after a rest. */
  #awaitedPoll: Promise<void> | undefined;
  #closing: Promise<void> | undefined;
  #coolDown: NodeJS.Timeout | undefined;

  constructor(settings: ClientSettings) {
    super();
    this.setMaxListeners(0);
    this.settings = settings;
    const lookup = sharedLookup(settings.lookup, settings.connectTimeout);
    this.#nodeSettings = { ...settings, lookup: warningOfSplitNames(lookup) };
    this.#watchdog = new Watchdog(Math.min(settings.timeout, settings.connectTimeout));
    if (settings.servers) this.#membership = this.#membershipOf(settings.servers);
    if (settings.discovery) {
      const { kind, address, interval } = settings.discovery;
      const Source = kind === 'dns' ? DnsSource : EndpointSource;
      this.#discovery = new Discovery(new Source(address, { ...settings, lookup }, this.#watchdog), interval, {
        hasServers: () => this.#membership !== undefined,
        onServers: (servers) => void this.#switchTo(servers, this.warmFor),
        onFault: (error) => this.emit('fault', error),
      });
    }
  }

  /** The current list. There is one once `prepare` has passed. */
  get membership(): Membership {
    return this.#membership!;
  }

  /** The window in which reads look on the previous list too. */
  get warm(): WarmWindow | undefined {
    return this.previous?.joinedAs ? undefined : this.previous;
  }

  get servers(): readonly Server[] {
    return this.#membership?.ring.servers ?? [];
  }

  /** The nodes of the current list and of the previous one. */
  get nodes(): Node[] {
    return [...this.#nodes.values()];
  }

  get closed(): boolean {
    return this.#state === 'closed';
  }

  /** Whether it has hung up, and has had no call since. Work in the background should then leave the servers alone. */
  get isResting(): boolean {
    return this.#state === 'resting';
  }

  /** Call this before each call. It returns a promise if the call must wait for the server list, or must fail. */
  prepare(): Promise<void> | undefined {
    if (this.#state === 'closed') return Promise.reject(closedError());
    if (this.#state !== 'open') this.#open();
    return this.#awaitedPoll ?? (this.#membership ? undefined : Promise.reject(this.#discovery!.fault));
  }

  /** Adds the listeners, and returns the function that removes them. */
  follow(listeners: { [Name in keyof ClusterEvents]?: (...details: ClusterEvents[Name]) => void }): () => void {
    const all = Object.entries(listeners) as [keyof ClusterEvents, () => void][];
    for (const [name, listener] of all) this.on(name, listener);
    return () => {
      for (const [name, listener] of all) this.off(name, listener);
    };
  }

  /** The key's owner, or its stand-in during an outage under `failover: 'rehash'`. */
  route(key: string): Node {
    return this.#down.size > 0 && this.settings.rehash
      ? this.membership.liveNodeFor(key)
      : this.membership.ownerOf(key);
  }

  submit(call: Call): void {
    if (this.settings.rehash) call.reroute = this.#reroute;
    this.route(call.key).submit(call);
  }

  /** Switches lists at once. Resolves when the nodes that are no longer needed have finished and closed. */
  setServers(servers: readonly Server[], warmFor: number = this.warmFor): Promise<void> {
    return this.closed ? Promise.reject(closedError()) : detached(() => this.#switchTo(servers, warmFor));
  }

  /** Treats `servers` as the list that the current one replaced a moment ago. */
  assumePrevious(servers: readonly Server[], warmFor: number): void {
    void detached(() => this.#keepWarm({ membership: this.#membershipOf(servers), warmFor }));
  }

  /** Has changes reach `servers` too, for what is left of a window that other processes have opened. */
  joinWindow(servers: readonly Server[], window: Omit<WarmWindow, 'membership'>, timeLeft: number): void {
    void detached(() => this.#keepWarm({ ...window, membership: this.#membershipOf(servers) }, timeLeft));
  }

  /** Closes the idle sockets, and stops polling and probing. The next call starts all three again. */
  async hangUp(): Promise<void> {
    if (this.#state === 'open') {
      this.#state = 'resting';
      this.#discovery?.rest();
      for (const node of this.nodes) node.pauseProbes();
    }
    await Promise.all(this.nodes.map((node) => node.hangUp()));
  }

  close(): Promise<void> {
    this.#state = 'closed';
    this.#closing ??= (async () => {
      // Calls that wait for the first list go out before the nodes are retired.
      if (this.#discovery) await this.#discovery.stop();
      clearTimeout(this.#coolDown);
      await Promise.all([...this.nodes, ...this.#leaving].map((node) => node.retire()));
    })();
    return this.#closing;
  }

  #open(): void {
    // After a rest the list may be far out of date, and a delete that went by it would miss its server.
    const needsList = !this.#membership || this.isResting;
    this.#state = 'open';
    for (const node of this.nodes) node.resumeProbes();
    const polling = this.#discovery?.run();
    if (!needsList) return;
    this.#awaitedPoll = polling?.then(() => {
      this.#awaitedPoll = undefined;
      if (!this.#membership) throw this.#discovery!.fault;
    });
  }

  readonly #reroute = (call: Call): boolean => {
    const standIn = this.route(call.key);
    if (!standIn.isUp || this.closed) return false;
    standIn.submit(call);
    return true;
  };

  readonly #nodeListener: NodeListener = {
    onDown: (node, outage) => {
      this.#down.add(node);
      this.emit('down', node, outage);
    },
    onUp: (node) => {
      this.#down.delete(node);
      this.emit('up', node);
    },
    onConnected: (node) => this.emit('connected', node),
  };

  /** Throws at once if the list makes no ring. */
  #switchTo(servers: readonly Server[], warmFor: number): Promise<void> {
    const before = this.#membership;
    if (isDeepStrictEqual(before?.ring.servers, servers)) return Promise.resolve();
    this.#membership = this.#membershipOf(servers);
    if (!before) {
      this.emit('found');
      return Promise.resolve();
    }
    const retired = this.#keepWarm(warmFor > 0 ? { membership: before, warmFor } : undefined);
    this.emit('resized', before);
    return retired;
  }

  #membershipOf(servers: readonly Server[]): Membership {
    return new Membership(new Ring(servers, this.settings.placement), (server) => {
      const known = this.#nodes.get(addressOf(server));
      if (known) return known;
      const node = new Node(server, this.#nodeSettings, this.#watchdog, this.#nodeListener);
      this.#nodes.set(node.address, node);
      this.emit('joined', node);
      return node;
    });
  }

  async #keepWarm(previous: WarmWindow | undefined, timeLeft: number | undefined = previous?.warmFor): Promise<void> {
    clearTimeout(this.#coolDown);
    if (this.previous) this.emit('cooled', this.previous);
    this.previous = previous;
    if (previous) this.#coolDown = setTimeout(() => void this.#keepWarm(undefined), timeLeft).unref();
    const needed = new Set([...(this.#membership?.nodes ?? []), ...(previous?.membership.nodes ?? [])]);
    const leaving = this.nodes.filter((node) => !needed.has(node));
    for (const node of leaving) {
      this.#nodes.delete(node.address);
      this.#down.delete(node);
      this.#leaving.add(node);
      this.emit('left', node);
    }
    await Promise.all(leaving.map((node) => node.retire().then(() => this.#leaving.delete(node))));
  }
}

export function closedError(): MemcachedError {
  return new MemcachedError('CLOSED', 'This call came after close(). Make a new client or store.');
}
