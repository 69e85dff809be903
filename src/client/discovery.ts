import { clearTimeout, setTimeout } from 'node:timers';
import { detached } from '../base/detached.js';
import type { MemcachedError } from '../base/errors.js';
import type { Server } from '../placement/servers.js';

/** Somewhere to learn the server list from. */
export interface ServerSource {
  /** Asks once, and calls `follow` if the list has changed. Rejects with a `MemcachedError` if there is no sound list. */
  ask(follow: (servers: Server[]) => void): Promise<void>;
  close?(): Promise<void>;
}

export interface DiscoveryListener {
  onServers(servers: Server[]): void;
  onFault(error: MemcachedError): void;
}

/** Asks a source for the server list at every interval. A poll that fails leaves the last list in place. */
export class Discovery {
  readonly #source: ServerSource;
  readonly #interval: number;
  readonly #listener: DiscoveryListener;
  #polling: Promise<MemcachedError | undefined> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #stopped = false;

  constructor(source: ServerSource, interval: number, listener: DiscoveryListener) {
    this.#source = source;
    this.#interval = interval;
    this.#listener = listener;
  }

  /** Asks now, and then at every interval. Resolves with what went wrong, if anything. */
  poll(): Promise<MemcachedError | undefined> {
    this.#polling ??= detached(() =>
      this.#source
        .ask((servers) => this.#listener.onServers(servers))
        .then(
          () => this.#endPoll(undefined),
          (fault: MemcachedError) => this.#endPoll(fault),
        ),
    );
    return this.#polling;
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    clearTimeout(this.#timer);
    await Promise.all([this.#source.close?.(), this.#polling]);
  }

  #endPoll(fault: MemcachedError | undefined): MemcachedError | undefined {
    this.#polling = undefined;
    clearTimeout(this.#timer);
    if (!this.#stopped) this.#timer = setTimeout(() => void this.poll(), this.#interval).unref();
    if (fault) this.#listener.onFault(fault);
    return fault;
  }
}
