import { context, createNoopMeter, metrics as globalMetrics } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { expect, onTestFinished, test } from 'vitest';
import { Cacheable } from '../../src/index.js';
import { instrument } from '../../src/otel/index.js';
import { fakeClock, numbered, openStore, ownCluster, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });

class OnDemandReader extends MetricReader {
  async onShutdown() {}
  async onForceFlush() {}
}

function instrumented(options = {}) {
  const store = openStore({ servers: cluster.servers, ...options });
  const [exporter, reader] = [new InMemorySpanExporter(), new OnDemandReader()];
  const tracer = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).getTracer('test');
  const stop = instrument(store, { tracer, meter: new MeterProvider({ readers: [reader] }).getMeter('test') });
  const metrics = async () => (await reader.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
  const points = async (name) =>
    (await metrics()).find(({ descriptor }) => descriptor.name === `memcached_ring.${name}`)?.dataPoints ?? [];
  return { store, tracer, stop, metrics, points, spans: () => exporter.getFinishedSpans() };
}

const failing = () => Promise.reject(new RangeError('origin down'));

test('spans say miss, hit and stale', async () => {
  const [{ store, spans }, advance] = [instrumented(), fakeClock()];
  const options = { ttl: 1000, staleIfError: '1m' };
  await store.getOrSet('key', () => 1, options);
  await store.get('key');
  advance(1000);
  await store.getOrSet('key', failing, options);
  expect(spans().map(({ name, attributes }) => `${name} ${attributes['cache.result']}`)).toEqual([
    'cache getOrSet miss',
    'cache get hit',
    'cache getOrSet stale',
  ]);
});

test('the span of a batch counts its hits and misses', async () => {
  const { store, spans } = instrumented();
  await store.set('a', 1);
  await store.getMany(['a', 'b', 'c']);
  expect(spans()[1].attributes).toMatchObject({ 'cache.result': 'miss', 'cache.hits': 1, 'cache.misses': 2 });
});

test("a loader's spans are children of the call's", async () => {
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  onTestFinished(() => context.disable());
  const { store, tracer, spans } = instrumented();
  await store.getOrSet('key', () => tracer.startSpan('query').end());
  const [query, call] = spans();
  expect(query.parentSpanContext.spanId).toBe(call.spanContext().spanId);
});

test('metrics count hits, misses and loads by namespace and cached method', async () => {
  const { store, points } = instrumented();
  class Users {
    @Cacheable({ store: store.withNamespace('users') })
    async find(id) {
      return id;
    }
  }
  for (const id of [1, 1, 1, 2]) await new Users().find(id);
  const attributes = { 'cache.namespace': `${store.namespace}/users`, 'cache.method': 'Users.find' };
  expect(await points('hits')).toMatchObject([{ attributes, value: 2 }]);
  expect(await points('misses')).toMatchObject([{ attributes, value: 2 }]);
  expect(await points('loads')).toMatchObject([{ attributes: { ...attributes, 'cache.load.result': 'ok' }, value: 2 }]);
  expect(await points('load.duration')).toMatchObject([{ attributes, value: { count: 2 } }]);
});

test("a loader's failure marks the span, and counts as a failed load", async () => {
  const { store, spans, points } = instrumented();
  await store.getOrSet('key', failing).catch(() => {});
  expect(spans()).toMatchObject([{ status: { code: 2 }, attributes: { 'error.type': 'RangeError' } }]);
  expect(await points('loads')).toMatchObject([{ attributes: { 'cache.load.result': 'error' } }]);
});

test("an outage shows as errors of the call's namespace, and in the server's state", async () => {
  const { servers, nodes, stop } = await ownCluster({ nodes: 1 });
  const { store, points } = instrumented({ servers });
  const server = { 'server.address': '127.0.0.1', 'server.port': nodes[0].port };
  expect(await points('server.up')).toMatchObject([{ attributes: server, value: 1 }]);
  await stop();
  await store.withNamespace('inner').get('key');
  const attributes = { 'cache.namespace': `${store.namespace}/inner`, 'error.type': 'NODE_UNAVAILABLE' };
  expect(await points('errors')).toMatchObject([{ attributes, value: 1 }]);
  expect(await points('server.up')).toMatchObject([{ value: 0 }]);
});

test('no key, tag or value shows anywhere, not even after an error that quotes the key', async () => {
  const { store, spans, metrics } = instrumented();
  await store.getOrSet('secret', () => 'secret', { tags: ['@secret'] });
  await store.set('secret', Buffer.alloc(2_000_000)).catch(() => {});
  const recorded = spans().map(({ name, attributes, events, status }) => [name, attributes, events, status]);
  expect(recorded).toHaveLength(2);
  expect(JSON.stringify([recorded, await metrics()])).not.toContain('secret');
});

test('a namespace for each user makes a bounded number of series', async () => {
  const { store, points } = instrumented();
  await Promise.all(numbered(300).map((name) => store.withNamespace(name).get('key')));
  const series = await points('misses');
  expect(series.length).toBeLessThanOrEqual(101);
  expect(series.reduce((sum, { value }) => sum + value, 0)).toBe(300);
});

test('a second instrument() is refused until the first has been stopped', async () => {
  const { store, stop, spans } = instrumented();
  expect(() => instrument(store.withNamespace('inner'))).toThrow(/instrumented already/);
  stop();
  instrument(store);
  await store.get('key');
  expect(spans()).toEqual([]);
});

test('a meter that is none is refused', () => {
  expect(() => instrument(openStore({ servers: cluster.servers }), { meter: {} })).toThrow(/meter must be a Meter/);
});

test.each([
  ['[::1]:11212', { 'server.address': '::1', 'server.port': 11_212 }],
  ['cache.test', { 'server.address': 'cache.test', 'server.port': 11_211 }],
  ['/run/cache:1', { 'server.address': '/run/cache:1' }],
])('the server %s has its address and port apart', async (servers, server) => {
  const { store, points } = instrumented({ servers });
  const [{ attributes }] = await points('server.up');
  expect(attributes).toEqual({ 'cache.namespace': store.namespace, ...server });
});

test('each metric has a unit', async () => {
  const { store, metrics } = instrumented();
  await store.getOrSet('key', () => 1);
  const units = Object.fromEntries((await metrics()).map(({ descriptor }) => [descriptor.name, descriptor.unit]));
  expect(units).toMatchObject({ 'memcached_ring.misses': '{miss}', 'memcached_ring.server.pending': '{command}' });
  expect(Object.values(units)).not.toContain('');
});

/** Starts the SDK. The function that it returns gives the namespaces of each metric. */
function startSdk() {
  const reader = new OnDemandReader();
  globalMetrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  onTestFinished(() => globalMetrics.disable());
  return async () => {
    const found = (await reader.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
    const namespacesOf = ({ dataPoints }) => dataPoints.map(({ attributes }) => attributes['cache.namespace']).join();
    return Object.fromEntries(found.map((metric) => [metric.descriptor.name, namespacesOf(metric)]));
  };
}

test.each([
  ['no meter', () => undefined],
  ["the global provider's meter", () => ({ meter: globalMetrics.getMeter('shop') })],
])('with %s, metrics arrive from an SDK that starts later, and spell a namespace one way', async (_, options) => {
  const root = openStore({ servers: cluster.servers });
  const store = root.withNamespace('carts');
  instrument(store, options());
  await store.get('early');
  const collect = startSdk();
  await store.get('key');
  const namespace = `${root.namespace}/carts`;
  expect(await collect()).toMatchObject({ 'memcached_ring.misses': namespace, 'memcached_ring.server.up': namespace });
});

test('a meter that records nothing is respected once the SDK has started', async () => {
  const [collect, store] = [startSdk(), openStore({ servers: cluster.servers })];
  instrument(store, { meter: createNoopMeter() });
  await store.get('key');
  expect(await collect()).toEqual({});
});

test('reasons are counted, also for a call that never reaches the store, and are on the span', async () => {
  const { store, spans, points } = instrumented({ ttl: '1m' });
  class Users {
    @Cacheable({ store, when: (id) => id > 0 })
    async find(_id) {}
  }
  for (const id of [0, 1]) await new Users().find(id);
  const reasons = (await points('reasons')).map(({ attributes }) => Object.values(attributes).slice(1).join(' '));
  expect(reasons).toEqual(['Users.find uncached when', 'Users.find miss absent', 'Users.find not_stored undefined']);
  expect(spans()).toMatchObject([{ attributes: { 'cache.reason': 'absent', 'cache.not_stored': 'undefined' } }]);
});
