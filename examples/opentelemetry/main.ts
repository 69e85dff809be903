import {
  AggregationTemporality,
  InMemoryMetricExporter,
  MeterProvider,
  PeriodicExportingMetricReader,
} from '@opentelemetry/sdk-metrics';
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { memcachedRing } from 'memcached-ring';
import { instrument } from 'memcached-ring/otel';
import { startCluster } from 'memcached-ring/testing';
import { database } from '../shared.js';

// A real service exports to its collector instead.
const spans = new InMemorySpanExporter();
const metrics = new InMemoryMetricExporter(AggregationTemporality.CUMULATIVE);
const tracers = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(spans)] });
const meters = new MeterProvider({ readers: [new PeriodicExportingMetricReader({ exporter: metrics })] });

const { servers, stop } = await startCluster();
const store = memcachedRing({ servers, namespace: 'shop' });
instrument(store, { tracer: tracers.getTracer('shop'), meter: meters.getMeter('shop') });

await store.getOrSet('user:1', () => database.findUser(1));
await store.getOrSet('user:1', () => database.findUser(1));

for (const { name, attributes, duration } of spans.getFinishedSpans()) {
  console.log(`${name}: ${attributes['cache.result']}, ${(1000 * duration[0] + duration[1] / 1e6).toFixed(1)} ms`);
}
await meters.forceFlush();
for (const { descriptor, dataPoints } of metrics.getMetrics()[0].scopeMetrics[0].metrics) {
  const values = dataPoints.map(({ value }) => (typeof value === 'number' ? value : `${value.sum?.toFixed(3)} s`));
  console.log(`${descriptor.name}: ${values.join(', ')}`);
}

await meters.shutdown();
await store.close();
await stop();
