import { setTimeout as sleep } from 'node:timers/promises';
import { AppProcess } from './app-process.js';
import { Server } from './server.js';
import { ServerList } from './server-list.js';
import { MAX_AGE, PROCESSES, SERVERS, SKEWS } from './settings.js';

/** Processes take turns with these options, so that each run has them all side by side. */
const VARIANTS = [{}, { poolSize: 3 }, { memory: { maxAge: MAX_AGE } }, { poolSize: 2, memory: { maxAge: MAX_AGE } }];

/** The servers, their current list, and the processes that are running. */
export class Deployment {
  servers = [];
  processes = [];
  /** The short-lived processes, which the operator leaves alone. */
  jobs = [];
  list;
  /** The session cookie of each user. */
  cookies = [];
  /** Sockets that a closed store had left open. */
  leakedSockets = 0;
  #options;
  #random;
  #onStart;
  #started = 0;
  #jobsStarted = 0;
  #exits = [];

  constructor(options, random, onStart) {
    this.#options = options;
    this.#random = random;
    this.#onStart = onStart;
  }

  async startServers() {
    const starts = Array.from({ length: SERVERS }, (_, at) => new Server(`server-${at}`).start());
    this.servers = await Promise.all(starts);
    this.list = new ServerList(this.servers.slice(0, 4));
  }

  async startProcesses() {
    while (this.processes.length < PROCESSES) await this.#startProcess(VARIANTS[this.processes.length]);
  }

  /** Ends a process by `close` or by `crash`, and starts another like it. */
  replace(process, ending) {
    void this.#end(process, ending);
    return this.#startProcess(process.variant);
  }

  /** Starts a process on this list that is told of no window, and closes it after its work. */
  async runJob(list, options, work) {
    const skew = SKEWS[this.#jobsStarted % SKEWS.length];
    const name = `job-${this.#jobsStarted++}`;
    const settings = { ...this.#options, ...options, skew, jobDuring: this.list };
    const job = await AppProcess.start(name, this.servers, list, settings, this.#random);
    this.jobs.push(job);
    this.#onStart(job);
    await work(job);
    await this.#end(job, 'close');
    this.jobs = this.jobs.filter((each) => each !== job);
    return job;
  }

  async stopProcesses() {
    for (const process of this.processes) void this.#end(process, 'close');
    await Promise.all(this.#exits);
  }

  stopServers() {
    return Promise.all(this.servers.map((server) => server.stop()));
  }

  async #startProcess(variant) {
    const skew = SKEWS[this.#started % SKEWS.length];
    const name = `process-${this.#started++}`;
    const options = { ...variant, ...this.#options, skew };
    const process = await AppProcess.start(name, this.servers, this.list, options, this.#random);
    this.processes.push(Object.assign(process, { variant }));
    this.#onStart(process);
  }

  #end(process, ending) {
    this.processes = this.processes.filter((each) => each !== process);
    const exit = async () => {
      await process[ending]();
      await process.callers;
      const links = [...process.links.values()];
      // Before the proxies go, since their going would close any socket that the store had left open.
      const countOpen = () => links.reduce((sum, link) => sum + link.openSockets, 0);
      for (let pauses = 0; countOpen() > 0 && pauses < 200; pauses++) await sleep(10);
      this.leakedSockets += countOpen();
      await Promise.all(links.map((link) => link.close()));
    };
    this.#exits.push(exit());
    return this.#exits.at(-1);
  }
}
