import type { Attributes, BatchObservableCallback, Counter, Histogram, Meter } from '@opentelemetry/api';
import type { MemcachedStore } from '../store/index.js';

/** What calls are counted with. */
export interface CallInstruments {
  hits: Counter;
  staleHits: Counter;
  misses: Counter;
  loads: Counter;
  loadDuration: Histogram;
  errors: Counter;
}

/** OpenTelemetry's default buckets are made for milliseconds, and would put all loads in the first two. */
const LOAD_SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];

export function createCallInstruments(meter: Meter): CallInstruments {
  const counter = (name: string, description: string): Counter =>
    meter.createCounter(`memcached_ring.${name}`, { description });
  return {
    hits: counter('hits', 'Reads that found a value'),
    staleHits: counter('stale_hits', 'Values that were served past their TTL'),
    misses: counter('misses', 'Reads that found no value'),
    loads: counter('loads', 'Runs of a loader'),
    errors: counter('errors', 'Failures of the cache, reported or thrown'),
    loadDuration: meter.createHistogram('memcached_ring.load.duration', {
      description: 'The time that a loader took',
      unit: 's',
      advice: { explicitBucketBoundaries: LOAD_SECONDS },
    }),
  };
}

/** Reads the state of each server whenever metrics are collected. Returns the function that stops it. */
export function observeServers(meter: Meter, store: MemcachedStore, common: Attributes): () => void {
  const gauge = (name: string, description: string): ReturnType<Meter['createObservableGauge']> =>
    meter.createObservableGauge(`memcached_ring.server.${name}`, { description });
  const up = gauge('up', '1 while the server is up, and 0 while it is down');
  const pending = gauge('pending', 'Commands that wait for its answer');
  const journal = gauge('journal', 'Changes that it has missed');
  const collect: BatchObservableCallback = (result) => {
    for (const node of store.metrics().nodes) {
      const attributes = { ...common, 'server.address': node.server };
      result.observe(up, node.state === 'up' ? 1 : 0, attributes);
      result.observe(pending, node.pending, attributes);
      result.observe(journal, node.journal, attributes);
    }
  };
  meter.addBatchObservableCallback(collect, [up, pending, journal]);
  return () => meter.removeBatchObservableCallback(collect, [up, pending, journal]);
}
