// Short-lived processes that start during a warm window, and are told nothing of it: one on the old list, and one on
// the new list without `previousServers`.
import { setTimeout as sleep } from 'node:timers/promises';
import { raw, rawValue } from '../support/wire.js';
import { runJob } from './operations.js';
import { NAMESPACE } from './server-list.js';
import { WARM_FOR } from './settings.js';
import { NOTHING_STORED, onCommands } from './tampering.js';
import { now } from './timeline.js';

const RECORD = `${NAMESPACE}#lists`;
const COLD_MARK = new RegExp(`VALUE ${NAMESPACE}#stamp:cold:\\S+ \\d+ 0\\s`);
/** A process does not wait long for the last server to answer, so one alone might go unheard. */
const WITNESSES = 2;
/** With the others' short timeout, a busy machine would seldom let a job hear of the window. */
const JOB_OPTIONS = { timeout: WARM_FOR, connectTimeout: WARM_FOR };

export class Jobs {
  done = { oldListJobs: 0, lateJobs: 0, newListJobs: 0 };
  #deployment;
  #model;
  #random;

  constructor(deployment, model, random) {
    this.#deployment = deployment;
    this.#model = model;
    this.#random = random;
  }

  /** Resolves when the jobs of this list's window have ended. */
  async runDuring(list) {
    // The second job may end the window for all with its cold mark, so it comes later, and some windows do without.
    const [hasSecond, pause] = [this.#random() < 0.75, (WARM_FOR / 3) * this.#random()];
    await Promise.all([this.#onOldList(list), hasSecond && sleep(pause).then(() => this.#onNewList(list))]);
  }

  /** It must not record its list, which would cost the others every entry and session that has moved. */
  async #onOldList(list) {
    const witnesses = await witnessesOf(list, list.before.servers);
    if (witnesses.length < WITNESSES) return;
    const onRecord = (job, replies) => {
      const isIntact = ({ server, since }) =>
        !server.dataLoss.touches(since, now()) && !job.links.get(server).trouble.touches(job.startedAt, now());
      const isOpen = now() < list.beganAt + WARM_FOR && !replies.some((text) => COLD_MARK.test(text));
      if (isOpen && witnesses.filter(isIntact).length >= WITNESSES) {
        const story = `${job.name} (started at ${job.startedAt.toFixed()}) recorded list ${list.before.number}`;
        const window = `the window of list ${list.number}, which began at ${list.beganAt.toFixed()}`;
        this.#model.violations.push(`old list recorded: ${story} at ${now().toFixed()}, in ${window}`);
      } else this.done.lateJobs++;
      // After the window it is a rival, and the manual wants no two lists in one namespace. So its record never arrives.
      void job.crash();
      return NOTHING_STORED;
    };
    const job = await this.#run(list.before, list, onRecord);
    if (job.crashedAt === Infinity) this.done.oldListJobs++;
  }

  async #onNewList(list) {
    if ((await witnessesOf(list, list.servers)).length < WITNESSES) return;
    await this.#run(list, list, (job, _, [, newestBefore]) => {
      job.wasFirstToRecord ||= !isRecordOf(list, newestBefore);
    });
    this.done.newListJobs++;
  }

  #run(ownList, newList, onRecord) {
    const [deployment, model, random] = [this.#deployment, this.#model, this.#random];
    return deployment.runJob(ownList, JOB_OPTIONS, async (job) => {
      watchRecord(job, onRecord);
      if (random() < 0.25) job.links.get(random.pick(ownList.servers)).disturb('refuse');
      await runJob({ process: job, deployment, model, random }, newList);
    });
  }
}

/** Those of the servers that tell of the list's window, as soon as there are enough. Too few if its time runs out. */
async function witnessesOf(list, servers) {
  const ask = async (server) => {
    const since = now();
    const [record, timer] = await Promise.all([
      rawValue(server.address, RECORD),
      raw(server.address, `get ${RECORD}:warm\r\n`),
    ]);
    const [newest] = JSON.parse(record?.toString() ?? '[]');
    return isRecordOf(list, newest) && newest.warmFor && timer.startsWith('VALUE') ? { server, since } : [];
  };
  while (now() < list.beganAt + WARM_FOR) {
    await sleep(20);
    // The port of a server that is restarting may be anybody's.
    const running = servers.filter(({ isAway }) => !isAway);
    const witnesses = (await Promise.all(running.map((server) => ask(server).catch(() => [])))).flat();
    if (witnesses.length >= WITNESSES) return witnesses;
  }
  return [];
}

function isRecordOf(list, record) {
  const namesOf = ({ servers }) => String(servers.map(({ name }) => name).sort());
  return record !== undefined && namesOf(record) === namesOf(list);
}

/** Calls `onRecord` when the job writes a record whose newest list no server has told it of. It may replace that write. */
function watchRecord(job, onRecord) {
  /** All that has come on each socket. */
  const replies = [];
  const watchCommands = onCommands(({ key, value }) => {
    if (key !== RECORD || !value) return undefined;
    const lists = JSON.parse(value);
    const isKnown = replies.some((text) => text.includes(`"number":${lists[0].number},`));
    return isKnown ? undefined : onRecord(job, replies, lists);
  });
  const watchReplies = () => {
    const at = replies.push('') - 1;
    return (text) => {
      replies[at] += text;
      return text;
    };
  };
  job.tamper((isReply) => (isReply ? watchReplies() : watchCommands(isReply)));
}
