import { SpanStatusCode } from '@opentelemetry/api';
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { memcachedRing } from 'memcached-ring';
import { startCluster } from 'memcached-ring/testing';
import { database } from '../shared.js';
import { traceCache } from './trace-cache.js';

const exporter = new InMemorySpanExporter();
const provider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
traceCache(provider.getTracer('memcached-ring'));

const { servers, stop } = await startCluster();
const store = memcachedRing({ servers });
await store.getOrSet('user:1', () => database.findUser(1));
await store.get('user:1');
await store.set('user:1', 'Ada', 'soon').catch(() => {});

for (const { name, status, duration } of exporter.getFinishedSpans()) {
  console.log(`${name}: ${SpanStatusCode[status.code]}, ${(1000 * duration[0] + duration[1] / 1e6).toFixed(1)} ms`);
}
await store.close();
await stop();
