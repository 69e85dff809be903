import { detached } from '../base/detached.js';
import type { MemcachedError } from '../base/errors.js';
import { clearTimeout, setTimeout } from '../base/timers.js';
import type { Server } from '../placement/servers.js';

/** Somewhere to learn the server list from. */
export interface ServerSource {
  /**
   * Asks once, and calls `follow` if the list has changed. Rejects with a `MemcachedError` if there is no sound list in
   * time. An answer that comes after that may still be followed.
   */
  ask(follow: (servers: Server[]) => void): Promise<void>;
}

export interface DiscoveryListener {
  hasServers(): boolean;
  onServers(servers: Server[]): void;
  onFault(error: MemcachedError): void;
}

/** Every call fails until there is a list, so until then polls follow each other sooner than `interval`. */
const BACKOFF = { first: 50, longest: 2000 };

/** Asks a source for the server list at every interval. A poll that fails leaves the last list in place. */
export class Discovery {
  /** Why the last poll failed, if it did. */
  fault: MemcachedError | undefined;
  readonly #source: ServerSource;
  readonly #interval: number;
  readonly #listener: DiscoveryListener;
  #state: 'resting' | 'running' | 'stopped' = 'resting';
  #polling: Promise<void> | undefined;
  /** Set until the next poll is due. */
  #timer: NodeJS.Timeout | undefined;
  #backoff = BACKOFF.first;

  constructor(source: ServerSource, interval: number, listener: DiscoveryListener) {
    this.#source = source;
    this.#interval = interval;
    this.#listener = listener;
  }

  /** Starts polling, or resumes it. If a poll is due, returns a promise of its end, which never rejects. */
  run(): Promise<void> | undefined {
    this.#state = 'running';
    if (!this.#timer) this.#polling ??= detached(() => this.#poll());
    return this.#polling;
  }

  /** Makes no more polls until `run`. */
  rest(): void {
    this.#state = 'resting';
  }

  async stop(): Promise<void> {
    this.rest();
    await this.#polling;
    this.#state = 'stopped';
    clearTimeout(this.#timer);
  }

  async #poll(): Promise<void> {
    const follow = (servers: Server[]): void => {
      if (this.#state !== 'stopped') this.#listener.onServers(servers);
    };
    this.fault = await this.#source.ask(follow).then(
      () => undefined,
      (fault: MemcachedError) => fault,
    );
    this.#polling = undefined;
    this.#planPoll();
    if (this.fault) this.#listener.onFault(this.fault);
  }

  #planPoll(): void {
    const delay = this.#listener.hasServers() ? this.#interval : Math.min(this.#backoff, this.#interval);
    this.#backoff = Math.min(2 * this.#backoff, BACKOFF.longest);
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      if (this.#state === 'running') void this.run();
    }, delay).unref();
  }
}
