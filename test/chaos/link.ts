import { once } from 'node:events';
import { startProxy } from '../support/proxy.js';
import { now, Timeline } from './timeline.js';

/** The network between one process and one server, and the record of what happened on it. */
export class Link {
  /** When a command may have gone unanswered: a fault was on, a socket was lost, or the server was marked down. */
  trouble = new Timeline();
  /** When the store reported an error of this server. */
  errors = new Timeline();
  /** When the store got a new connection. */
  connections = new Timeline();
  /** When the store's journal for this server was seen to be empty. */
  caughtUp = new Timeline();
  /** When the store had had time to retry its hand-over of that journal. */
  retried = new Timeline();
  /** When the store reported changes that it could neither replay nor hand on. */
  losses = new Timeline();
  /** The sockets that the process has left. Their requests may reach the server until `drainedAt`. */
  abandoned = [];
  #proxy;
  #faults = [];
  #upstreams = new Set();

  static async open(server, random) {
    return new Link(server, await startProxy(server.address, random));
  }

  constructor(server, proxy) {
    this.server = server;
    this.address = proxy.address;
    /** Its name keeps the ring the same for all processes, though each reaches the server at another port. */
    this.listing = { host: '127.0.0.1', port: proxy.listener.port, name: server.name };
    this.#proxy = Object.assign(proxy, { recording: false, onRelay: (...sockets) => this.#follow(...sockets) });
    server.attach(this);
  }

  get openSockets() {
    return this.#proxy.listener.sockets.size;
  }

  /** Puts the proxy in a mode until the returned function is called. Of several faults, a refusal or else the latest rules. */
  disturb(mode, longestDelay = 0) {
    const fault = { mode, longestDelay };
    const endTrouble = this.trouble.begin();
    this.#faults.push(fault);
    this.#applyFaults();
    if (mode === 'refuse') this.dropSockets();
    return () => {
      this.#faults = this.#faults.filter((each) => each !== fault);
      this.#applyFaults();
      endTrouble();
    };
  }

  /** Puts one of tampering.ts to work on the sockets to come, after any that came before. */
  tamper(tampering) {
    const earlier = this.#proxy.tamper;
    this.#proxy.tamper = (isReply) => {
      const [first = (bytes) => bytes, second] = [earlier?.(isReply), tampering(isReply)];
      return (bytes) => Buffer.from(second(first(bytes).toString('latin1')), 'latin1');
    };
  }

  dropSockets() {
    this.trouble.mark();
    this.#proxy.listener.dropSockets();
  }

  /** Lets the requests that are still on their way arrive first. */
  async close() {
    this.disturb('refuse');
    await Promise.all([...this.#upstreams].map((upstream) => once(upstream, 'close').catch(() => {})));
    this.server.detach(this);
    await this.#proxy.close();
  }

  #applyFaults() {
    const fault = this.#faults.find(({ mode }) => mode === 'refuse') ?? this.#faults.at(-1) ?? { mode: 'pass' };
    Object.assign(this.#proxy, fault, { target: this.server.address });
  }

  #follow(socket, upstream) {
    const record = { openedAt: now(), leftAt: Infinity, drainedAt: Infinity };
    this.#upstreams.add(upstream);
    socket.on('close', () => {
      record.leftAt = now();
      this.abandoned.push(record);
      this.trouble.mark();
    });
    upstream.on('close', () => {
      record.drainedAt = now();
      this.#upstreams.delete(upstream);
    });
  }
}
