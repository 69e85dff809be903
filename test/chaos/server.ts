import { setTimeout as sleep } from 'node:timers/promises';
import { startCluster } from '../../src/testing/index.js';
import { Timeline } from './timeline.js';

/** A real memcached. After a restart it has a new port, since anybody may take the old one meanwhile. */
export class Server {
  /** When it lost its data. */
  restarts = new Timeline();
  #cluster;
  /** Each link to it, with the function that ends the link's refusal while the server is away. */
  #links = new Map();
  #isAway = false;

  constructor(name) {
    this.name = name;
  }

  get address() {
    return this.#cluster.servers[0];
  }

  async start() {
    this.#cluster = await startCluster({ engine: 'memcached', nodes: 1, args: ['-t', '1', '-m', '256'] });
    return this;
  }

  stop() {
    return this.#cluster.stop();
  }

  /** Kills it, and starts it again, empty. */
  async restart(downFor) {
    while (this.#isAway) await sleep(10);
    this.#isAway = true;
    const endRestart = this.restarts.begin();
    for (const link of this.#links.keys()) this.attach(link);
    await this.stop();
    await sleep(downFor);
    await this.start();
    this.#isAway = false;
    for (const endRefusal of this.#links.values()) endRefusal();
    endRestart();
  }

  attach(link) {
    // A link that was opened across a restart has the old port, and ending a fault makes it look again.
    if (!this.#isAway) link.disturb('pass')();
    this.#links.set(link, this.#isAway ? link.disturb('refuse') : undefined);
  }

  detach(link) {
    this.#links.delete(link);
  }
}
