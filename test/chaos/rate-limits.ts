// One client sends far more requests than its limit allows, through the stores for Nest's throttler and for Fastify.
import { promisify } from 'node:util';
import { rateLimitStore } from '../../src/fastify/index.js';
import { throttlerStorage } from '../../src/nest/index.js';
import { now } from './timeline.js';

const LIMIT = 2;
/** Shorter than the skews, so that a clock which is ahead takes the windows of the others for ended. */
const WINDOW = 2000;
/** Passes are added up over less than a window, since a slow link shortens the window that it opens. */
const SPAN = WINDOW / 2;

/** By framework, a function that counts a request and tells whether it may pass. */
export function limitersOn(store) {
  const throttler = throttlerStorage(store);
  const limiter = new (rateLimitStore(store))({ max: LIMIT, timeWindow: WINDOW });
  const increase = promisify((done) => limiter.incr('client', done, WINDOW, LIMIT));
  return {
    nest: async () => !(await throttler.increment('client', WINDOW, LIMIT, WINDOW, 'default')).isBlocked,
    fastify: async () => (await increase()).current <= LIMIT,
  };
}

export async function passLimit({ process, model, random }) {
  const framework = random.pick(Object.keys(process.limiters));
  const beganAt = now();
  model.limits.noteClock(process.skew, beganAt);
  const undefinedInOutage = (error) => (error.cause ? undefined : Promise.reject(error));
  const hasPassed = await process.call([], process.limiters[framework]).catch(undefinedInOutage);
  if (hasPassed !== undefined) model.limits.judge(framework, process, beganAt, hasPassed);
}

/** The model of docs/rate-limits.md. */
export class RateLimits {
  counts = { passed: 0, passedAfterLoss: 0, refused: 0 };
  #violations;
  /** When a request last began by each clock. */
  #clocks = new Map();
  /** When the latest passes began, by their counter and by where its items were looked for. */
  #passes = new Map();

  constructor(violations) {
    this.#violations = violations;
  }

  noteClock(skew, time) {
    this.#clocks.set(skew, time);
  }

  /** A client may spend the end of one window and the start of the next. Each further clock can end a window and a block early. */
  judge(framework, process, beganAt, hasPassed) {
    this.counts[hasPassed ? 'passed' : 'refused']++;
    const settledAt = now();
    const views = process.viewsDuring(beganAt, settledAt);
    // A counter that moves starts again, so only processes that agree on its place count together.
    const places = new Set(
      views.map(({ list, down }) => `list ${list.number} ${process.rehashes ? namesOf(down) : ''}`),
    );
    if (!hasPassed || places.size > 1) return;
    const counter = `${framework} on ${[...places]}`;
    const from = settledAt - SPAN;
    const passes = [...(this.#passes.get(counter) ?? []), beganAt].filter((time) => time > from);
    this.#passes.set(counter, passes);
    const clocks = [...this.#clocks.values()].filter((time) => time > from - SPAN).length;
    if (passes.length <= 2 * LIMIT * clocks) return;
    if (views[0].list.servers.some(({ dataLoss }) => dataLoss.touches(from, settledAt))) this.counts.passedAfterLoss++;
    else
      this.#violations.push(
        `limit exceeded: ${counter} let ${passes.length} pass in ${SPAN} ms, with ${clocks} clocks`,
      );
  }
}

function namesOf(servers) {
  return servers.map(({ name }) => name).sort();
}
