import { setTimeout as sleep } from 'node:timers/promises';
import { startCluster } from '../../src/testing/index.js';
import { raw } from '../support/wire.js';
import { Timeline } from './timeline.js';

/** With so little memory, each size of item gets one page, and keeps it. */
const ARGS = ['-t', '1', '-m', '2', '-o', 'slab_automove=0'];
const PAGE_BYTES = 1024 * 1024;
/** What an item of the flood takes beside its value. */
const ITEM_BYTES = 70;

/** A real memcached. After a restart it has a new port, since anybody may take the old one meanwhile. */
export class Server {
  /** When it may have lost any item, in a restart or to eviction. */
  dataLoss = new Timeline();
  restarts = new Timeline();
  #cluster;
  /** Each link to it, with the function that ends the link's refusal while the server is away. */
  #links = new Map();
  isAway = false;
  #isFlooded = false;

  constructor(name) {
    this.name = name;
  }

  get address() {
    return this.#cluster.servers[0];
  }

  async start() {
    this.#cluster = await startCluster({ engine: 'memcached', nodes: 1, args: ARGS });
    return this;
  }

  stop() {
    return this.#cluster.stop();
  }

  /** Kills it, and starts it again, empty. */
  async restart(downFor) {
    while (this.isAway || this.#isFlooded) await sleep(10);
    this.isAway = true;
    const ends = [this.dataLoss.begin(), this.restarts.begin()];
    for (const link of this.#links.keys()) this.attach(link);
    await this.stop();
    await sleep(downFor);
    await this.start();
    this.isAway = false;
    for (const endRefusal of this.#links.values()) endRefusal();
    for (const end of ends) end();
  }

  /**
   * Another application fills it with values of these lengths, and then deletes them, so the model knows when items can
   * be evicted. Resolves with the number of our own items that were.
   */
  async flood(lengths) {
    if (this.isAway || this.#isFlooded) return 0;
    this.#isFlooded = true;
    const endLoss = this.dataLoss.begin();
    const floods = lengths.map(floodOf);
    const commands = [
      'stats\r\n',
      ...floods.map(({ sets }) => sets),
      'stats\r\n',
      ...floods.map(({ deletes }) => deletes),
    ];
    const answer = await raw(this.address, commands.join(''));
    endLoss();
    this.#isFlooded = false;
    const [before, after] = Array.from(answer.matchAll(/STAT evictions (\d+)/g), ([, count]) => Number(count));
    return Math.max(0, after - before - (answer.split('NOT_FOUND').length - 1));
  }

  attach(link) {
    // A link that was opened across a restart has the old port, and ending a fault makes it look again.
    if (!this.isAway) link.disturb('pass')();
    this.#links.set(link, this.isAway ? link.disturb('refuse') : undefined);
  }

  detach(link) {
    this.#links.delete(link);
  }
}

const floods = new Map();

/** The commands for a little more than a page of values of this length. */
function floodOf(length) {
  if (!floods.has(length)) {
    const keys = Array.from({ length: (1.1 * PAGE_BYTES) / (ITEM_BYTES + length) }, (_, at) => `${length}-${at}`);
    floods.set(length, {
      sets: keys.map((key) => `set ${key} 0 0 ${length} noreply\r\n${'x'.repeat(length)}\r\n`).join(''),
      deletes: keys.map((key) => `delete ${key}\r\n`).join(''),
    });
  }
  return floods.get(length);
}
