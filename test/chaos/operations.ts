// The calls that the processes make, and how often.
import { setTimeout as sleep } from 'node:timers/promises';
import { EVERYTHING } from './model.js';
import { passLimit } from './rate-limits.js';
import { useSession } from './sessions.js';
import { LOAD_TIMEOUT } from './settings.js';
import { now } from './timeline.js';

const numbered = (count, prefix) => Array.from({ length: count }, (_, at) => `${prefix}:${1000 + at}`);
const KEYS = numbered(1500, 'key');
const BURST_KEYS = [...KEYS.slice(-100), ...numbered(2000, 'bulk')];
/** The keys of outer results, each with those of its inner calls. The last ten are built from two of the others. */
const OUTERS = new Map(numbered(40, 'outer').map((key, at) => [key, [KEYS[20 + 7 * at], KEYS[400 + 11 * at]]]));
const MIDDLE_KEYS = [...OUTERS.keys()];
const INNER_KEYS = [...OUTERS.values()].flat();
for (const [at, key] of numbered(10, 'top').entries()) OUTERS.set(key, MIDDLE_KEYS.slice(2 * at, 2 * at + 2));
const OUTER_KEYS = [...OUTERS.keys()];
const innermostOf = (key) => OUTERS.get(key)?.flatMap(innermostOf) ?? [key];
/** The tags that only a loaded value shows. */
const ROWS = numbered(40, 'row');

const tagsOf = (key) => [`tag:${key.slice(-2)}`];
const mayBeAbsent = (key) => key.endsWith('3');

/** A few keys are hot, so that calls race. Most are cold, so that a wrong value lasts until it is read. */
const pickKey = (random) => KEYS[Math.floor(KEYS.length * random() ** 3)];
const pickKeys = (random) => [...new Set(Array.from({ length: 6 }, () => pickKey(random)))];
const pickBurst = (random) => BURST_KEYS.slice(0, 300 + (BURST_KEYS.length - 300) * random());
const pickPadding = (random) => (random() < 0.01 ? 20_000 : 0);
const pickMemory = (random) => ({ memory: random() < 0.7 });

const STALE = { ttl: 30, staleIfError: '1m' };
const LOAD_STYLES = [
  {},
  {},
  { resultTags: ({ rows }) => rows },
  { resultTags: ({ rows }) => rows, ttl: 30, staleWhileRevalidate: '1m' },
  { ttl: 30, staleWhileRevalidate: '1m' },
  { ...STALE, softTimeout: 5 },
  { ...STALE, hardTimeout: 25 },
  { ...STALE, retryAfter: 50 },
];

const OUTER_STYLES = [{}, {}, {}, { ttl: 200, staleWhileRevalidate: '1m' }];

class OriginFailure extends Error {}

/** The options of one call, and a loader that is sometimes slow, fails, or gives what cannot be cached. */
function planLoad({ process, deployment, model, random }, styles = LOAD_STYLES) {
  const options = { ...random.pick(styles), ...pickMemory(random), unless: (value) => value.isUnwanted };
  const calledAt = now();
  const loadOne = (key) => {
    if (mayBeAbsent(key) && random() < 0.3) return undefined;
    const rows = options.resultTags && [random.pick(ROWS)];
    const flaw = random() < 0.04 && random.pick([{ isUnwanted: true }, { cannotBeEncoded() {} }]);
    const tags = [...tagsOf(key), ...(rows ?? [])];
    const traits = { calledAt, tags, rows, padding: pickPadding(random), isUncacheable: Boolean(flaw) };
    return { ...model.loaded(process, key, traits), ...flaw };
  };
  const load = async (keys) => {
    const values = keys.map(loadOne);
    // By chance alone, a tag would seldom be invalidated during the very load that shows it.
    const [rows, writer] = [values[0]?.rows, random.pick(deployment.processes)];
    if (rows && writer && random() < 0.04) await invalidateTags({ process: writer, model }, rows);
    const roll = random();
    if (roll < 0.3) await sleep((roll < 0.003 ? 2 * LOAD_TIMEOUT : roll < 0.03 ? 40 : 4) * random());
    if (random() < 0.03) throw new OriginFailure();
    return values;
  };
  return { options, load };
}

/** A caller that joins a load shares its failure, so these two errors may reach any caller. */
function readThrough({ process, model }, kind, keys, options, run) {
  return model.read(process, kind, keys, options, async () => {
    try {
      const values = await run();
      const lost = keys.find((key, at) => values[at] === undefined && !mayBeAbsent(key));
      if (lost) model.violations.push(`no value: ${kind} gave undefined for ${lost}, which no loader does`);
      return values;
    } catch (error) {
      if (error instanceof OriginFailure || error.code === 'LOAD_TIMEOUT') return [];
      throw error;
    }
  });
}

function get({ process, model, random }) {
  const [key, options] = [random() < 0.5 ? pickKey(random) : random.pick(KEYS), pickMemory(random)];
  return model.read(process, 'get', [key], options, async () => [await process.store.get(key, options)]);
}

function getMany({ process, model, random }, keys) {
  const options = pickMemory(random);
  return model.read(process, 'getMany', keys, options, () => process.store.getMany(keys, options));
}

function getOrSet(caller, key = pickKey(caller.random), styles = LOAD_STYLES) {
  const { options, load } = planLoad(caller, styles);
  const loadOne = async () => (await load([key]))[0];
  return readThrough(caller, 'getOrSet', [key], options, async () => [
    await caller.process.store.getOrSet(key, loadOne, { ...options, tags: tagsOf(key) }),
  ]);
}

function getOrSetMany(caller, keys) {
  const { options, load } = planLoad(caller);
  return readThrough(caller, 'getOrSetMany', keys, options, () =>
    caller.process.store.getOrSetMany(keys, load, { ...options, tags: tagsOf }),
  );
}

/** Gives one part for each innermost key: its value, and the outer loads that carried it, from the inside out. */
function loadOuter(caller, key, options) {
  const { process, random } = caller;
  const calledAt = now();
  const loadInner = async (keys) => {
    if (OUTERS.has(keys[0])) {
      return (await Promise.all(keys.map((each) => loadOuter(caller, each, pickMemory(random))))).flat();
    }
    const { options, load } = planLoad(caller);
    const loadOne = (each) =>
      process.store.getOrSet(each, async () => (await load([each]))[0], { ...options, tags: tagsOf(each) });
    const values = await (random() < 0.3
      ? process.store.getOrSetMany(keys, load, { ...options, tags: tagsOf })
      : Promise.all(keys.map(loadOne)));
    // Whatever kept an inner value out of the cache is left behind, so that the outer result can be stored.
    return values.map((value) => value && { key: value.key, id: value.id, padding: value.padding, carriers: [] });
  };
  const load = async () => {
    const beganAt = now();
    const keys = OUTERS.get(key);
    const parts = await process.call(keys, () => loadInner(keys));
    const carrier = caller.model.carried({ process, key, calledAt, beganAt });
    return parts.map((part) => part && { ...part, carriers: [...part.carriers, carrier] });
  };
  return process.call([key], () => process.store.getOrSet(key, load, { ...options, inherit: true }));
}

/** The model judges it as a read of the innermost keys. */
function getOrSetOuter(caller) {
  const key = caller.random.pick(OUTER_KEYS);
  const options = { ...caller.random.pick(OUTER_STYLES), ...pickMemory(caller.random) };
  return readThrough(caller, 'getOrSetOuter', innermostOf(key), options, () => loadOuter(caller, key, options));
}

function evictInner({ process, model, random }) {
  const key = random.pick(INNER_KEYS);
  return model.change(process, 'evict', [key], () => process.evict(key));
}

function set({ process, model, random }, key = pickKey(random)) {
  const tags = tagsOf(key);
  return model.change(process, 'set', [key], (newValue) =>
    process.store.set(key, newValue(key, { tags, padding: pickPadding(random) }), { tags }),
  );
}

function setMany({ process, model }, keys) {
  return model.change(process, 'setMany', keys, async (newValue) => {
    const entries = keys.map((key) => ({ key, value: newValue(key, { tags: tagsOf(key) }), tags: tagsOf(key) }));
    return (await process.store.setMany(entries)).every(Boolean);
  });
}

function deleteOne({ process, model, random }, key = pickKey(random)) {
  return model.change(process, 'delete', [key], () => process.store.delete(key));
}

function deleteMany({ process, model }, keys) {
  return model.change(process, 'deleteMany', keys, () => process.store.deleteMany(keys));
}

function invalidateTags({ process, model }, tags) {
  return model.change(process, 'invalidateTags', tags, () => process.store.invalidateTags(tags));
}

function clear({ process, model }) {
  return model.change(process, 'clear', [EVERYTHING], () => process.store.clear());
}

const few = (operation) => (caller) => operation(caller, pickKeys(caller.random));
const burst = (operation) => (caller) => operation(caller, pickBurst(caller.random));

/** Each operation, with its share of the calls. */
const MIX = [
  [get, 55_000],
  [getOrSet, 13_000],
  [getOrSetOuter, 3500],
  [evictInner, 300],
  [set, 10_500],
  [deleteOne, 5500],
  [useSession, 4500],
  [passLimit, 2500],
  [few(getMany), 2500],
  [few(getOrSetMany), 1000],
  [few(setMany), 500],
  [few(deleteMany), 500],
  [(caller) => invalidateTags(caller, tagsOf(pickKey(caller.random))), 230],
  [(caller) => invalidateTags(caller, [caller.random.pick(ROWS)]), 100],
  [burst(getMany), 12],
  [burst(setMany), 8],
  [burst(deleteMany), 4],
  [burst(getOrSetMany), 3],
  [clear, 3],
];
const ALL_SHARES = MIX.reduce((sum, [, share]) => sum + share, 0);

/** Makes one call, chosen at random, through the model. */
export function operate(caller) {
  let roll = ALL_SHARES * caller.random();
  for (const [operation, share] of MIX) {
    roll -= share;
    if (roll < 0) return operation(caller);
  }
}

/** Only outer results, and evictions of their inner calls. */
export const nestOrEvict = (caller) => (caller.random() < 0.9 ? getOrSetOuter(caller) : evictInner(caller));

/** Only `get` and `set`. */
export const readOrWrite = (caller) => (caller.random() < 0.75 ? get(caller) : set(caller));

const TAGGED_STYLES = LOAD_STYLES.filter(({ resultTags }) => resultTags);
export const loadWithResultTags = (caller) => getOrSet(caller, caller.random.pick(KEYS), TAGGED_STYLES);

const JOB_STEPS = [deleteOne, deleteOne, deleteOne, set, getOrSet, (job, key) => invalidateTags(job, tagsOf(key))];

/** The whole work of a job: a few calls on keys that the resize to `list` has moved, and a few users' requests. */
export async function runJob(caller, list) {
  const { process: job, deployment, model, random } = caller;
  const moved = KEYS.filter((key) => list.hasMoved(key));
  const callAs = (process, operation, ...args) =>
    operation({ ...caller, process }, ...args).catch((error) => model.rejected(process, error));
  const changeAndRead = async (step) => {
    const key = moved[Math.floor(moved.length * random() ** 3)];
    await callAs(job, step, key);
    // By chance alone, few of its keys would be read before the window ends.
    await Promise.all([job, ...deployment.processes].map((process) => callAs(process, getMany, [key])));
  };
  await Promise.all([...JOB_STEPS.map(changeAndRead), callAs(job, useSession), callAs(job, useSession)]);
}
