import { MemcachedError, messageOf } from '../base/errors.js';
import { addressOf, parseServers, type Server } from '../placement/servers.js';
import { Retrieval } from '../protocol/call.js';
import { readText } from '../protocol/item-readers.js';
import { Node, type NodeListener } from '../transport/node.js';
import type { TransportSettings } from '../transport/settings.js';
import type { Watchdog } from '../transport/watchdog.js';
import type { ServerSource } from './discovery.js';

/**
 * A list whose version has not risen may come from a node that lags behind, or from a cluster that was made anew and
 * counts from the start. Only the second persists, so such a list is followed after this many polls in a row.
 */
const POLLS_TO_BELIEVE = 3;
const NO_LISTENER: NodeListener = { onDown: () => {}, onUp: () => {}, onConnected: () => {} };

/** The server list of an ElastiCache or Memorystore cluster, from its configuration endpoint. */
export class EndpointSource implements ServerSource {
  readonly #address: string;
  /** Each poll has a node of its own, so that no socket stays open and no probe runs between polls. */
  readonly #newNode: () => Node;
  /** Certificates are made out to host names, so under TLS a server is reached by name even if its IP is given. */
  readonly #byName: boolean;
  #followed = { version: -1, answer: '' };
  #doubtfulPolls = 0;

  constructor(endpoint: Server, settings: TransportSettings, watchdog: Watchdog) {
    this.#address = addressOf(endpoint);
    this.#newNode = () => new Node(endpoint, settings, watchdog, NO_LISTENER);
    this.#byName = settings.tls !== undefined;
  }

  async ask(follow: (servers: Server[]) => void): Promise<void> {
    const answer = await this.#fetch();
    const { version, servers } = this.#parse(answer);
    const isNew = answer !== this.#followed.answer;
    if (isNew && version <= this.#followed.version && ++this.#doubtfulPolls < POLLS_TO_BELIEVE) return;
    if (isNew) follow(servers);
    this.#followed = { version, answer };
    this.#doubtfulPolls = 0;
  }

  async #fetch(): Promise<string> {
    const endpoint = this.#newNode();
    try {
      const answer = await new Promise<string | undefined>((resolve, reject) =>
        endpoint.submit(new Retrieval('config get', 'cluster', readText, resolve, reject)),
      );
      return answer ?? '';
    } catch (cause) {
      const { code, server } = cause as MemcachedError;
      if (code !== 'SERVER') throw cause;
      const message = 'The discovery endpoint refused to list its servers. Give a plain memcached as servers instead.';
      throw new MemcachedError(code, message, { server, cause });
    } finally {
      await endpoint.retire();
    }
  }

  /** `<version>\n<host>|<ip>|<port> <host>|<ip>|<port>\n` */
  #parse(answer: string): { version: number; servers: Server[] } {
    const [version = '', ...rows] = answer.trim().split(/\s+/);
    try {
      if (!/^\d+$/.test(version)) throw new Error('It has no version.');
      const servers = rows.map((row) => {
        const [hostName, ip, port, ...extra] = row.split('|');
        if (!port || extra.length > 0) throw new Error('A server is not host|ip|port.');
        const named = { host: hostName || ip!, port: Number(port) };
        // The name fixes its place on the ring, so a node that is replaced under a new IP keeps its keys.
        return { ...named, host: this.#byName ? named.host : ip || named.host, name: addressOf(named) };
      });
      return { version: Number(version), servers: parseServers(servers, 'The list') };
    } catch (cause) {
      const message = `The discovery endpoint sent an unusable server list. ${messageOf(cause)}`;
      throw new MemcachedError('PROTOCOL', message, { server: this.#address, cause });
    }
  }
}
