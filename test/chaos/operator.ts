// What an operator does to a deployment: restart processes, resize the ring, roll that back, replace servers, and run jobs.
import { setTimeout as sleep } from 'node:timers/promises';
import { ServerList } from './server-list.js';
import { JOURNAL_BOUND, LIST_LENGTH, WARM_FOR } from './settings.js';
import { now } from './timeline.js';

/** They take turns. A short run gets through the first three. */
const RESIZES = [
  { kind: 'replacedTwice', isByRestart: true },
  { kind: 'rolledBack', isWarm: true, isStaggered: true },
  { kind: 'replacedTwice', isStaggered: true },
  { isWarm: true, isStaggered: true },
  { kind: 'rolledBack', isStaggered: true, hasStayer: true },
  {},
  { kind: 'rolledBack', isWarm: true },
  { kind: 'rolledBack', isByRestart: true },
  { kind: 'replacedTwice', isWarm: true, isStaggered: true },
  { kind: 'rolledBack', isStaggered: true },
  { isStaggered: true },
  { kind: 'replacedTwice', isWarm: true, isByRestart: true },
  { isWarm: true },
];

/** A journal holds 10,000 keys. With keys of this length, its copies are compacted too. */
const OVERFLOW = { keys: 10_500, prefix: 'never-written:' };

export class Operator {
  done = {
    closes: 0,
    crashes: 0,
    resizes: 0,
    rollbacks: 0,
    replacedByRestart: 0,
    replacedBySetServers: 0,
    fullJournals: 0,
  };
  /** While it is set, no fault is to begin. */
  wantsCalm = false;
  #deployment;
  #jobs;
  #random;
  #isOver;

  constructor(deployment, jobs, random, isOver) {
    this.#jobs = jobs;
    this.#deployment = deployment;
    this.#random = random;
    this.#isOver = isOver;
  }

  async run(resizes = RESIZES) {
    for (let round = 0; !this.#isOver(); round++) {
      for (let restarts = 0; restarts < 3 && !this.#isOver(); restarts++) {
        await sleep(200 + 400 * this.#random());
        await this.#restartDuringPartition();
      }
      const resize = resizes[round % resizes.length];
      if (resize && !this.#isOver()) await this.#resize(resize);
      if ((resize?.hasStayer || round % 6 === 5) && !this.#isOver()) await this.#partitionInCalm();
      if (round % 4 === 1 && !this.#isOver()) await this.#overflowJournal();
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

  /** The changes that callers make meanwhile are folded along with these, and only the folded copies outlive the process. */
  async #overflowJournal() {
    const process = this.#random.pick(this.#deployment.processes);
    const { list } = process.view;
    const link = process.links.get(this.#random.pick(list.servers));
    const keys = [];
    this.wantsCalm = true;
    for (let at = 0; keys.length < OVERFLOW.keys; at++) {
      if (list.ownerOf(OVERFLOW.prefix + at) === link.server) keys.push(OVERFLOW.prefix + at);
      // A long pause of the event loop would count as trouble on every link.
      if (at % 2000 === 0) await new Promise(setImmediate);
    }
    link.disturb('refuse');
    while (!process.view.down.includes(link.server) && !this.#isOver()) await sleep(10);
    await process.store.deleteMany(keys);
    const { journal } = process.store.metrics().nodes.find(({ server }) => server === link.address);
    if (journal < keys.length) this.done.fullJournals++;
    this.wantsCalm = false;
    await this.#restart(process);
  }

  #restart(process) {
    const isCrash = this.done.crashes <= this.done.closes;
    this.done[isCrash ? 'crashes' : 'closes']++;
    return this.#deployment.replace(process, isCrash ? 'crash' : 'close');
  }

  async #resize({ kind, hasStayer, ...style }) {
    const deployment = this.#deployment;
    const [first, second] = this.#planLists(kind);
    const stayer = hasStayer && this.#random.pick(deployment.processes);
    // The second list sometimes comes in the middle of the window.
    const pause = () => second && sleep(WARM_FOR * (0.2 + this.#random()));
    await Promise.all([this.#rollOut(first, style, stayer).then(pause), this.#runJobs()]);
    if (second) await Promise.all([this.#rollOut(second, style, stayer, true), this.#runJobs()]);
    while (deployment.processes.some(({ view }) => view.isInWindow)) await sleep(20);
    for (let list = deployment.list; list?.settledAt === Infinity; list = list.before) list.settledAt = now();
    this.done.resizes++;
    if (kind === 'rolledBack') this.done.rollbacks++;
    if (kind === 'replacedTwice') this.done[style.isByRestart ? 'replacedByRestart' : 'replacedBySetServers']++;
  }

  #runJobs() {
    const { list } = this.#deployment;
    return list.isWarm && this.#jobs.runDuring(list);
  }

  /** A server that leaves keeps its items, and has them still when it is next on a list. */
  #planLists(kind) {
    const { servers } = this.#deployment.list;
    const spares = this.#deployment.servers.filter((server) => !servers.includes(server));
    const [leaving, joining] = [this.#random.pick(servers), this.#random.pick(spares)];
    const others = servers.filter((server) => server !== leaving);
    if (kind === 'replacedTwice') {
      return [joining, this.#random.pick(spares.filter((spare) => spare !== joining))].map((pod) => [...others, pod]);
    }
    const grows = servers.length === LIST_LENGTH.least || (servers.length < LIST_LENGTH.most && this.#random() < 0.5);
    const resized = grows ? [...servers, joining] : others;
    return kind === 'rolledBack' ? [resized, servers] : [resized];
  }

  /**
   * A new process gets the new list and, for a warm resize, `previousServers`. Even with `setServers`, one starts in the
   * middle. The stayer sits out the first list of a rollback.
   */
  async #rollOut(servers, { isWarm, isStaggered, isByRestart }, stayer, isReturn = false) {
    const deployment = this.#deployment;
    const list = new ServerList(servers, { before: deployment.list, isWarm });
    const movers = deployment.processes.filter((process) => process !== stayer);
    deployment.list = list;
    for (const process of movers) {
      if (isByRestart) await this.#restart(process);
      else void process.switchTo(list);
      if (isStaggered || isByRestart) await sleep((WARM_FOR / 5) * this.#random());
    }
    if (stayer && isReturn) void stayer.switchTo(list);
    if (!isByRestart) await this.#restart(this.#random.pick(movers));
  }
}
