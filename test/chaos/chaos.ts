import { createHook } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { memcachedRing } from '../../src/index.js';
import { startCluster } from '../../src/testing/index.js';
import { startProxy } from '../support/proxy.js';
import { seeded } from '../support/random.js';
import { Model } from './model.js';

const TIMEOUT = 60;
const LOAD_TIMEOUT = 150;
/** A call may take several trips, and wait out a load. Beyond this it counts as a hang. */
const LONGEST_CALL = 5000;
const CALLERS = 32;
const KEYS = Array.from({ length: 400 }, (_, at) => `key:${1000 + at}`);

const inMode =
  (mode, longestDelay) =>
  async ({ proxy, duration }) => {
    Object.assign(proxy, { mode, longestDelay });
    if (mode === 'refuse') proxy.cutOff();
    await sleep(duration);
    proxy.restore();
  };

const FAULTS = [
  inMode('delay', TIMEOUT / 4),
  inMode('delay', 4 * TIMEOUT),
  inMode('cut'),
  inMode('swallow'),
  inMode('refuse'),
  async ({ proxy }) => proxy.listener.dropSockets(),
  async ({ node, duration }) => {
    await node.stop();
    await sleep(duration);
    await node.start();
  },
];

/** One call, chosen at random and checked against the model. */
function operate(store, model, random) {
  const key = random.pick(KEYS);
  const [, tag, namespace] = Model.scopesOf(key);
  const newValue = () => model.newValue(key, random() < 0.02 ? 'x'.repeat(20_000) : '');
  const load = async (value = newValue()) => (random() < 0.3 ? sleep(3 * random(), value) : value);
  const roll = random();
  if (roll < 0.45) return model.read([key], async () => [await store.get(key)]);
  if (roll < 0.5) {
    const keys = Array.from({ length: 8 }, () => random.pick(KEYS));
    return model.read(keys, () => store.getMany(keys));
  }
  if (roll < 0.75) {
    const options = { tags: [tag], ...(roll < 0.55 && { ttl: 20, staleWhileRevalidate: '1m' }) };
    return model.read([key], async () => [await store.getOrSet(key, load, options)]);
  }
  if (roll < 0.93) return model.change(key, () => store.set(key, newValue(), { tags: [tag] }));
  if (roll < 0.998) return model.change(key, () => store.delete(key));
  return roll < 0.9998
    ? model.change(tag, () => store.invalidateTags(tag))
    : model.change(namespace, () => store.clear());
}

/** Notes the sockets and timers that are made from now on, unreferenced ones too. The result lists those that are left. */
function watchResources() {
  const resources = new Map();
  const hook = createHook({
    init: (id, kind) => void (['Timeout', 'TCPWRAP'].includes(kind) && resources.set(id, kind)),
    destroy: (id) => void resources.delete(id),
  }).enable();
  return async () => {
    // Closing takes a few turns of the loop. The last pause is itself a timer, and ends one turn later.
    await sleep(50);
    await new Promise(setImmediate);
    hook.disable();
    return [...resources.values()];
  };
}

/** Drives a store through faults until both counts are reached. The seed fixes the choices, but not the timing. */
export async function runChaos({ seed, operations, faults, ...options }) {
  const model = new Model();
  const onRejection = (reason) => model.violations.push(`unhandled rejection: ${reason}`);
  process.on('unhandledRejection', onRejection);
  const cluster = await startCluster({ engine: 'memcached', args: ['-t', '1'] });
  const leftOver = watchResources();
  const proxies = await Promise.all(cluster.servers.map((address, at) => startProxy(address, seeded(seed + at))));
  for (const proxy of proxies) proxy.recording = false;
  const servers = proxies.map((proxy) => proxy.address);
  const store = memcachedRing({ servers, timeout: TIMEOUT, loadTimeout: LOAD_TIMEOUT, compress: true, ...options });
  const done = { operations: 0, faults: 0, outages: 0, longestCall: 0 };
  store.on('error', () => {}).on('nodeDown', () => done.outages++);
  const isOver = () => model.violations.length > 0 || (done.operations >= operations && done.faults >= faults);

  const call = async (random) => {
    while (!isOver()) {
      const beganAt = performance.now();
      await new Promise((resolve) => {
        const timer = setTimeout(() => resolve(model.violations.push('a call hangs')), LONGEST_CALL);
        operate(store, model, random)
          .catch((error) => model.violations.push(`a call rejected: ${error.stack}`))
          .finally(() => resolve(clearTimeout(timer)));
      });
      done.longestCall = Math.max(done.longestCall, performance.now() - beganAt);
      // Calls that fail at once would otherwise starve the faults' timers.
      if (++done.operations % 16 === 0) await new Promise(setImmediate);
    }
  };
  const disturb = async (random) => {
    while (!isOver()) {
      await sleep(100 + 300 * random());
      const at = Math.floor(random() * proxies.length);
      await random.pick(FAULTS)({ proxy: proxies[at], node: cluster.nodes[at], duration: 50 + 250 * random() });
      done.faults++;
    }
  };
  const callers = Array.from({ length: CALLERS }, (_, at) => call(seeded(seed * 1000 + at)));
  await Promise.all([...callers, disturb(seeded(-seed))]);

  const { hits, loads, errors } = store.metrics();
  await store.close();
  // Before the proxies go, since their going would close any socket that the store had left open.
  await sleep(50);
  const open = proxies.reduce((sum, proxy) => sum + proxy.listener.sockets.size, 0);
  if (open > 0) model.violations.push(`left over: ${open} sockets`);
  await Promise.all(proxies.map((proxy) => proxy.close()));
  await cluster.stop();
  process.off('unhandledRejection', onRejection);
  const leaks = (await leftOver()).map((kind) => `left over: ${kind}`);
  return { ...done, hits, loads, errors, violations: [...model.violations, ...leaks] };
}
