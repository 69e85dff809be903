// Every value names its origin: the write or the load that made it. A read is wrong if it gives a value that a change
// had replaced before the read began, unless promises.ts has a reason why that is allowed.
import {
  handOverOf,
  isMissedBy,
  reachedAt,
  reachesOuterResults,
  whyNotBinding,
  whyStillCarried,
  whyStillReadable,
} from './promises.js';
import { RateLimits } from './rate-limits.js';
import { now } from './timeline.js';

export const EVERYTHING = 'the namespace';

/** A proxy notices a lost socket a few turns of the event loop after the store, so calls are judged this much later. */
const BEATS_UNTIL_JUDGED = 3;

export class Model {
  violations = [];
  /** Reads of one key, by what the latest change of that key was. Only changes that the read had to see are counted. */
  checked = {
    reads: 0,
    foreign: 0,
    acrossClocks: 0,
    missed: 0,
    handedOn: 0,
    movedBack: 0,
    afterJob: 0,
    afterLogout: 0,
  };
  /** Values that came in an outer result which another process had built, and those of them whose key had been evicted. */
  nested = { inOuterHit: 0, inOuterHitAfterEviction: 0 };
  /** Saves of a session that had been destroyed. */
  savesAfterLogout = 0;
  limits = new RateLimits(this.violations);
  /** How often each exemption allowed an old value. */
  exempted = {};
  #origins = [];
  #outerLoads = [];
  /** The changes of each key, tag and the namespace, in the order in which they settled. */
  #changes = new Map();
  /** The calls that have settled, by the beat in which they did. */
  #unjudged = Array.from({ length: BEATS_UNTIL_JUDGED }, () => []);

  /** The value of a load that begins now, for a call that was made at `calledAt`. */
  loaded(process, key, traits) {
    return this.#newValue({ process, key, beganAt: now(), ...traits });
  }

  /** The number by which a value names an outer load that carried it. That load ends now. */
  carried(load) {
    return this.#outerLoads.push({ ...load, settledAt: now() }) - 1;
  }

  /** What a new session holds. Saves keep it, so only a logout replaces it. */
  loggedIn(process, key) {
    return this.#newValue({ process, key, beganAt: now(), isSession: true });
  }

  saving(sessionKey) {
    if (this.#changes.has(sessionKey)) this.savesAfterLogout++;
  }

  /** Runs a change of these keys or tags. `run` gets a function that makes its values, and resolves with its success. */
  async change(process, kind, scopes, run) {
    const isInvalidation = kind === 'invalidateTags' || kind === 'clear';
    const change = { process, kind, isInvalidation, beganAt: now(), settledAt: Infinity, judgedAt: Infinity };
    const newValue = (key, traits) =>
      this.#newValue({ process, key, beganAt: change.beganAt, write: change, ...traits });
    change.succeeded = await process.call(scopes, () => run(newValue));
    change.settledAt = now();
    change.views = process.viewsDuring(change.beganAt, change.settledAt);
    this.#unjudged.at(-1).push(change);
    if (process.crashedAt < change.settledAt) return false;
    for (const scope of scopes) {
      if (!this.#changes.has(scope)) this.#changes.set(scope, []);
      this.#changes.get(scope).push(change);
    }
    return change.succeeded;
  }

  /** Runs a read, which resolves with one value for each key. */
  async read(process, kind, keys, { memory = true }, run) {
    const beganAt = now();
    const values = await process.call(keys, run);
    const settledAt = now();
    if (process.crashedAt < settledAt) return;
    // What the memory tier gives was read from a server up to `maxAge` earlier.
    const asOf = Math.max(process.startedAt, beganAt - (memory ? process.maxAge : 0));
    const views = process.viewsDuring(asOf, settledAt);
    const mayLoad = kind.startsWith('getOrSet');
    this.#unjudged.at(-1).push({ process, kind, keys, values, mayLoad, beganAt, settledAt, asOf, views });
  }

  /** Only a process that has ended may reject a call. */
  rejected(process, error) {
    if (error.code !== 'CLOSED' || process.isRunning) this.violations.push(`a call rejected: ${error.stack}`);
  }

  /** Call this from a timer. */
  beat() {
    const calls = this.#unjudged.shift();
    this.#unjudged.push([]);
    const judgedAt = now();
    for (const call of calls) call.judgedAt = judgedAt;
    for (const read of calls) read.keys?.forEach((key, at) => void this.#judge(read, key, read.values[at]));
  }

  finish() {
    for (let beat = 0; beat < BEATS_UNTIL_JUDGED; beat++) this.beat();
  }

  #newValue(origin) {
    const { key, padding = 0, rows } = origin;
    return { key, id: this.#origins.push(origin) - 1, padding: 'x'.repeat(padding), rows };
  }

  #judge(read, key, value) {
    const carriers = value?.carriers?.map((number) => this.#outerLoads[number]) ?? [];
    const isNested = read.kind === 'getOrSetOuter';
    if (isNested) this.#countNested(read, key, carriers.at(-1));
    else this.#count(read, key);
    if (value === undefined) return;
    const origin = this.#origins[value?.id];
    if (origin?.key !== key) return this.#report('wrong key', read, key, `it gave the value of ${origin?.key}`);
    if (value.padding.length !== (origin.padding ?? 0)) return this.#report('damaged value', read, key, 'it is cut');
    if (origin.isUncacheable && !(read.mayLoad && origin.process === (carriers[0] ?? read).process)) {
      return this.#report('cached in error', read, key, `it gave ${describeOrigin(origin)}`);
    }
    const reasons = [];
    for (const scope of origin.isSession ? [key] : [key, ...origin.tags, EVERYTHING]) {
      for (const change of this.#changesThatReplaced(origin, scope, read)) {
        if (isNested && !reachesOuterResults(change)) continue;
        const reason =
          whyNotBinding(change, read, key) ??
          whyStillReadable(origin, change, read, key) ??
          whyStillCarried(carriers, change, read, key);
        if (!reason) return this.#reportOldValue(read, key, origin, change, scope, carriers);
        reasons.push(reason);
      }
    }
    if (reasons.length > 0) this.exempted[reasons.at(-1)] = (this.exempted[reasons.at(-1)] ?? 0) + 1;
  }

  /**
   * A change replaces the loads that began before it, and so may have read the database too early. It replaces its own
   * process's earlier writes, awaited or not, and those of other processes that had settled.
   */
  *#changesThatReplaced(origin, scope, read) {
    const changes = this.#changes.get(scope) ?? [];
    for (let at = changes.length - 1; at >= 0 && changes[at].settledAt > origin.beganAt; at--) {
      const change = changes[at];
      const orderedAt = origin.write && origin.process !== change.process ? origin.write.settledAt : origin.beganAt;
      if (orderedAt < change.beganAt && change.settledAt < read.beganAt) yield change;
    }
  }

  #count(read, key) {
    const { checked } = this;
    checked.reads++;
    const change = this.#changes.get(key)?.findLast(({ settledAt }) => settledAt < read.beganAt);
    if (!change || whyNotBinding(change, read, key)) return;
    const owner = read.views[0].list.ownerOf(key);
    const isForeign = change.process !== read.process;
    if (isForeign) checked.foreign++;
    if (change.process.skew !== read.process.skew) checked.acrossClocks++;
    if (change.kind === 'logout') checked.afterLogout++;
    if (read.views[0].list.hasMovedBack(key, change.views[0].list)) checked.movedBack++;
    if (isForeign && isByJobOnNewList(change, key)) checked.afterJob++;
    if (!isMissedBy(owner, change, key)) return;
    checked.missed++;
    if (isForeign && reachedAt(owner, change, key) > read.beganAt) checked.handedOn++;
  }

  #countNested(read, key, outerLoad) {
    if (!outerLoad || outerLoad.process === read.process) return;
    this.nested.inOuterHit++;
    const isEviction = ({ kind, settledAt }) => kind === 'evict' && settledAt < read.beganAt;
    if (this.#changes.get(key)?.some(isEviction)) this.nested.inOuterHitAfterEviction++;
  }

  #reportOldValue(read, key, origin, change, scope, carriers) {
    const { list } = read.views.at(-1);
    const owner = list.ownerOf(key);
    const circumstances = [
      change.process === read.process ? 'own change' : 'foreign change',
      isMissedBy(owner, change, key) && (reachedAt(owner, change, key) > read.asOf ? 'missed' : 'replayed'),
      read.asOf < read.beganAt && read.process.maxAge > 0 && 'memory tier',
      origin.rows?.includes(scope) && 'result tag',
      list.hasMovedBack(key, change.views[0].list) && 'moved back',
      isByJobOnNewList(change, key) && 'job on the new list',
      carriers.length > 0 && 'outer result',
    ];
    const route = carriers.map((load) => ` by way of ${describeOuterLoad(load, key)}`).join(' and');
    const story = `it gave ${describeOrigin(origin)}${route}, which was replaced through ${scope} by ${describe(change, key)}`;
    const { copies, handedOnAt } = handOverOf(owner, change);
    const journal = `. It had ${copies} copies by ${handedOnAt.toFixed(1)}, and was replayed by ${reachedAt(owner, change, key).toFixed(1)}`;
    const title = `${origin.isSession ? 'destroyed session' : 'old value'} (${circumstances.filter(Boolean).join(', ')})`;
    this.#report(title, read, key, isMissedBy(owner, change, key) ? story + journal : story);
  }

  #report(title, read, key, story) {
    this.violations.push(`${title}: ${key} was read by ${describe(read, key)}, and ${story}`);
  }
}

/** Whether a job made the change under the list whose window it started in, and that list has moved the key. */
function isByJobOnNewList({ process, views: [{ list }] }, key) {
  return process.jobDuring === list && list.hasMoved(key);
}

function describeOuterLoad(load, innerKey) {
  const views = load.process.viewsDuring(load.beganAt, load.settledAt);
  return describe({ ...load, kind: `load of ${load.key} on ${views[0].list.ownerOf(load.key).name}`, views }, innerKey);
}

function describeOrigin({ write, key, process, beganAt, isSession }) {
  const unwritten = { process, kind: isSession ? 'login' : 'load', beganAt, settledAt: beganAt };
  return `the value of ${describe(write ?? { ...unwritten, views: process.viewsDuring(beganAt, beganAt) }, key)}`;
}

function describe({ process, kind, beganAt, settledAt, succeeded, views = [] }, key) {
  const places = views.map(({ list, isInWindow, down }) => {
    const resize = list.hasMoved(key)
      ? ` after a ${list.isWarm ? 'warm' : 'cold'} move at ${list.beganAt.toFixed()}`
      : '';
    const outages = down.length > 0 ? `, down: ${down.map(({ name }) => name)}` : '';
    return `list ${list.number}: ${list.ownerOf(key).name}${resize}${isInWindow ? ', in the window' : ''}${outages}`;
  });
  const outcome = succeeded === undefined ? '' : `, ${succeeded}`;
  return `${process.name}'s ${kind} (started at ${process.startedAt.toFixed()}; ${beganAt.toFixed(1)} to ${settledAt.toFixed(1)} ms${outcome}; ${[...new Set(places)].join('; ')})`;
}
