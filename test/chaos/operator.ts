// What an operator does to a deployment: restart processes, resize the ring, and roll that back.
import { setTimeout as sleep } from 'node:timers/promises';
import { clear } from './operations.js';
import { ServerList } from './server-list.js';
import { JOURNAL_BOUND, SERVERS, WARM_FOR } from './settings.js';
import { now } from './timeline.js';

/** They take turns, so that a short run has each kind. */
const RESIZES = [
  { isWarm: true, isStaggered: true },
  { isWarm: false, isStaggered: true, isRolledBack: true },
  { isWarm: true, isStaggered: true, isRolledBack: true },
  { isWarm: false, isStaggered: false },
  { isWarm: true, isStaggered: false, isRolledBack: true },
  { isWarm: false, isStaggered: true },
  { isWarm: true, isStaggered: false },
];

export class Operator {
  done = { closes: 0, crashes: 0, resizes: 0, rollbacks: 0 };
  /** While it is set, no fault is to begin. */
  wantsCalm = false;
  #deployment;
  #model;
  #random;
  #isOver;

  constructor(deployment, model, random, isOver) {
    this.#deployment = deployment;
    this.#model = model;
    this.#random = random;
    this.#isOver = isOver;
  }

  async run() {
    for (let round = 0; !this.#isOver(); round++) {
      for (let restarts = 0; restarts < 3 && !this.#isOver(); restarts++) {
        await sleep(200 + 400 * this.#random());
        await this.#restartDuringPartition();
      }
      if (!this.#isOver()) await this.#resize(RESIZES[round % RESIZES.length]);
      if (round % 4 === 3 && !this.#isOver()) await this.#partitionInCalm();
    }
  }

  /**
   * Any new connection makes a process replay the journal for all. Only a calm spell shows whether processes that
   * keep their connections learn of missed changes in time.
   */
  async #partitionInCalm() {
    this.wantsCalm = true;
    await sleep(1000);
    const process = this.#random.pick(this.#deployment.processes);
    const heal = process.links.get(this.#random.pick(process.view.list.servers)).disturb('refuse');
    await sleep(JOURNAL_BOUND + 1000);
    heal();
    this.wantsCalm = false;
  }

  /** The process takes its journal with it, so only the copies on other servers are left. */
  async #restartDuringPartition() {
    const process = this.#random.pick(this.#deployment.processes);
    const { servers } = process.view.list;
    for (const server of this.#random() < 0.15 ? servers : [this.#random.pick(servers)]) {
      process.links.get(server).disturb('refuse');
    }
    await sleep(50 + 150 * this.#random());
    await this.#restart(process);
  }

  #restart(process) {
    const isCrash = this.done.crashes <= this.done.closes;
    this.done[isCrash ? 'crashes' : 'closes']++;
    return this.#deployment.replace(process, isCrash ? 'crash' : 'close');
  }

  async #resize({ isWarm, isStaggered, isRolledBack }) {
    const deployment = this.#deployment;
    const { servers } = deployment.list;
    const grows = servers.length === 3 || (servers.length < SERVERS && this.#random() < 0.5);
    const changed = this.#random.pick(deployment.servers.filter((server) => servers.includes(server) !== grows));
    const resized = grows ? [...servers, changed] : servers.filter((server) => server !== changed);
    await this.#rollOut(resized, { isWarm }, isStaggered);
    this.done.resizes++;
    if (isRolledBack) {
      // Sometimes in the middle of the window.
      await sleep(1.5 * WARM_FOR * this.#random());
      await this.#rollOut(servers, { isWarm, isRollback: true }, isStaggered);
      this.done.rollbacks++;
    }
    while (deployment.processes.some(({ view }) => view.isInWindow)) await sleep(20);
    for (let list = deployment.list; list?.settledAt === Infinity; list = list.before) list.settledAt = now();
    await sleep(400);
    await this.#clearLeftovers(changed);
  }

  /** One process starts in the middle, with the new list and, for a warm resize, with `previousServers`. */
  async #rollOut(servers, traits, isStaggered) {
    const deployment = this.#deployment;
    const list = new ServerList(servers, { before: deployment.list, ...traits });
    const processes = [...deployment.processes];
    const restarted = this.#random.pick(processes);
    deployment.list = list;
    for (const process of processes) {
      void process.switchTo(list);
      if (isStaggered) await sleep((WARM_FOR / 5) * this.#random());
    }
    await this.#restart(restarted);
  }

  /** Any later resize may move a key back to where an old entry lies. The manual asks for a `clear()` then. */
  async #clearLeftovers(changed) {
    const deployment = this.#deployment;
    const clearThrough = (process) => clear({ process, model: this.#model });
    while (!this.#isOver() && !(await clearThrough(this.#random.pick(deployment.processes)))) await sleep(20);
    if (!deployment.list.servers.includes(changed)) await changed.restart(0);
  }
}
