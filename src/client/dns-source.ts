import { isIPv4 } from 'node:net';
import { MemcachedError } from '../base/errors.js';
import { addressOf, parseServers, type Server } from '../placement/servers.js';
import type { TransportSettings } from '../transport/settings.js';
import { describeCause } from '../transport/socket.js';
import type { Watchdog, Watched } from '../transport/watchdog.js';
import type { ServerSource } from './discovery.js';

/** One server for each address of a name, such as that of a Kubernetes headless service. */
export class DnsSource implements ServerSource {
  readonly #name: Server;
  readonly #settings: TransportSettings;
  readonly #watchdog: Watchdog;
  #followed = '';

  constructor(name: Server, settings: TransportSettings, watchdog: Watchdog) {
    this.#name = name;
    this.#settings = settings;
    this.#watchdog = watchdog;
  }

  async ask(follow: (servers: Server[]) => void): Promise<void> {
    try {
      await this.#inTime(this.#findServers().then((servers) => this.#followIfNew(servers, follow)));
    } catch (cause) {
      const message = `Cannot find the servers of this name (${describeCause(cause)}). Check discovery.dns.`;
      throw new MemcachedError('NODE_UNAVAILABLE', message, { server: addressOf(this.#name), cause });
    }
  }

  #followIfNew(servers: Server[], follow: (servers: Server[]) => void): void {
    const answer = servers.map(addressOf).join();
    if (answer !== this.#followed) follow(servers);
    this.#followed = answer;
  }

  async #findServers(): Promise<Server[]> {
    const found = await new Promise<string[]>((resolve, reject) =>
      this.#settings.lookup!(this.#name.host, { all: true }, (error, answer) => {
        if (error) reject(error);
        else resolve(typeof answer === 'string' ? [answer] : (answer ?? []).map(({ address }) => address));
      }),
    );
    if (found.length === 0) throw new Error('it has no address');
    // A server with an address in each family would otherwise be on the ring twice.
    const hosts = found.some((host) => isIPv4(host)) ? found.filter((host) => isIPv4(host)) : found;
    // DNS shuffles its answers, and some placements depend on the order of the list.
    return parseServers([...new Set(hosts)].sort().map((host) => ({ host, port: this.#name.port })));
  }

  /** The deadline is the watchdog's, because a plain timer would also count the time in which the loop was blocked. */
  #inTime(work: Promise<void>): Promise<void> {
    const { connectTimeout } = this.#settings;
    const watchdog = this.#watchdog;
    const deadline = watchdog.deadlineIn(connectTimeout);
    let timeLimit: Watched;
    watchdog.hold();
    return new Promise<void>((resolve, reject) => {
      timeLimit = {
        expire: (now) => {
          if (now >= deadline) reject(new Error(`no answer within ${connectTimeout} ms`));
          return now < deadline;
        },
      };
      watchdog.watch(timeLimit);
      work.then(resolve, reject);
    }).finally(() => {
      watchdog.release();
      watchdog.forget(timeLimit);
    });
  }
}
