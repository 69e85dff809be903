import { clearTimeout, setTimeout } from 'node:timers';
import { MemcachedError, messageOf } from '../base/errors.js';
import { addressOf, parseServers, type Server } from '../placement/servers.js';
import { Retrieval } from '../protocol/call.js';
import { readText } from '../protocol/item-readers.js';
import type { Node } from '../transport/node.js';

export interface DiscoveryListener {
  onServers(servers: Server[]): void;
  onFault(error: MemcachedError): void;
}

/** Polls a configuration endpoint of ElastiCache or Memorystore. Only a newer, sound list gets through. */
export class Discovery {
  readonly #endpoint: Node;
  readonly #interval: number;
  readonly #byName: boolean;
  readonly #listener: DiscoveryListener;
  #version = -1;
  #polling: Promise<MemcachedError | undefined> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #stopped = false;

  /** With `byName`, servers are reached by host name even if their IP is given, as certificates need. */
  constructor(endpoint: Node, interval: number, byName: boolean, listener: DiscoveryListener) {
    this.#endpoint = endpoint;
    this.#interval = interval;
    this.#byName = byName;
    this.#listener = listener;
  }

  /** Asks now, and then at every interval. Resolves with what went wrong, if anything. */
  poll(): Promise<MemcachedError | undefined> {
    this.#polling ??= this.#ask().then((fault) => {
      this.#polling = undefined;
      clearTimeout(this.#timer);
      if (!this.#stopped) this.#timer = setTimeout(() => void this.poll(), this.#interval).unref();
      if (fault) this.#listener.onFault(fault);
      return fault;
    });
    return this.#polling;
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    clearTimeout(this.#timer);
    await Promise.all([this.#endpoint.retire(), this.#polling]);
  }

  async #ask(): Promise<MemcachedError | undefined> {
    try {
      const answer = await new Promise<string | undefined>((resolve, reject) =>
        this.#endpoint.submit(new Retrieval('config get', 'cluster', readText, resolve, reject)),
      );
      const { version, servers } = this.#parse(answer ?? '');
      if (version > this.#version) {
        this.#listener.onServers(servers);
        this.#version = version;
      }
      return undefined;
    } catch (error) {
      const { code, server } = error as MemcachedError;
      if (code !== 'SERVER') return error as MemcachedError;
      const message = 'The discovery endpoint refused to list its servers. Give a plain memcached as servers instead.';
      return new MemcachedError(code, message, { server, cause: error });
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
      throw new MemcachedError('PROTOCOL', message, { server: this.#endpoint.address, cause });
    }
  }
}
