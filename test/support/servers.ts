import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, expect, onTestFinished, vi } from 'vitest';
import { createRing, MemcachedClient, memcachedRing } from '../../src/index.js';
import { startCluster } from '../../src/testing/index.js';

/** Real memcached, except under `npm run test:quick`. */
const ENGINE = process.env.TEST_ENGINE ?? 'memcached';

/** Servers for the tests of one file or block. */
export function sharedCluster(options = {}) {
  const cluster = {} as Awaited<ReturnType<typeof startCluster>>;
  beforeAll(async () => void Object.assign(cluster, await startCluster({ engine: ENGINE, ...options })));
  afterAll(() => cluster.stop());
  return cluster;
}

/** Servers for one test, which may stop them. */
export async function ownCluster(options = {}) {
  const cluster = await startCluster({ engine: ENGINE, ...options });
  onTestFinished(() => cluster.stop());
  return cluster;
}

/** memcached takes `slab_chunk_max` in bytes before 1.6.24, and in kilobytes from then on. */
export function chunkMaxFlag(kilobytes) {
  const [version] = /[\d.]+/.exec(execFileSync('memcached', ['-V'], { encoding: 'utf8' }));
  const takesKilobytes = version.localeCompare('1.6.24', 'en', { numeric: true }) >= 0;
  return `slab_chunk_max=${takesKilobytes ? kilobytes : kilobytes * 1024}`;
}

export function openClient(options) {
  const client = new MemcachedClient(options);
  onTestFinished(() => client.close());
  return client;
}

/** A store in a namespace that no other test has. `errors` collects what it reports. */
export function openStore(options) {
  const store = memcachedRing({ namespace: unique(), ...options });
  const errors = [];
  store.on('error', (error) => errors.push(error));
  onTestFinished(() => store.close());
  return Object.assign(store, { errors });
}

/** Two stores that share a namespace and nothing else, as two processes would. */
export function openTwins(options) {
  const namespace = unique();
  return [openStore({ namespace, ...options }), openStore({ namespace, ...options })];
}

export const unique = () => `t${randomUUID().slice(0, 8)}`;

export const numbered = (count, prefix = 'key') => Array.from({ length: count }, (_, at) => `${prefix}:${at}`);

/** A key that the ring puts on `address`. */
export function keyOn(address, servers, toServerKey = (key) => key) {
  const ring = createRing(servers);
  return numbered(1000).find((key) => ring.locate(toServerKey(key)).name === address);
}

export const failureOf = (promise) =>
  promise.then(
    (value) => Promise.reject(new Error(`Expected a rejection, but got ${String(value)}.`)),
    (error) => error,
  );

export const withCode = (code, message = /./) => ({ code, message: expect.stringMatching(message) });

/** The process warnings of this test, kept off the console. */
export function captureWarnings() {
  const warnings = [];
  vi.spyOn(process, 'emitWarning').mockImplementation((warning) => void warnings.push(String(warning)));
  return warnings;
}

/** Takes over this process's wall clock. Timers and servers keep real time. */
export function fakeClock() {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => void vi.useRealTimers());
  return (milliseconds) => vi.setSystemTime(Date.now() + milliseconds);
}

/** Moves `performance.now()` forward, by which the store measures ages and waits. Timers keep real time. */
export function skipAhead(milliseconds) {
  const now = performance.now.bind(performance);
  vi.spyOn(performance, 'now').mockImplementation(() => now() + milliseconds);
}

/** A loader that runs until the test lets it end. */
export function pausedLoader() {
  const [began, ended] = [deferred(), deferred()];
  const load = vi.fn(() => {
    began.resolve();
    return ended.promise;
  });
  return { load, began: began.promise, resolve: ended.resolve };
}

function deferred() {
  let resolve: (value?: unknown) => void;
  const promise = new Promise((settle) => {
    resolve = settle;
  });
  return { promise, resolve };
}
