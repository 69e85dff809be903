import type { Attributes, BatchObservableCallback, Counter, Histogram, Meter } from '@opentelemetry/api';
import * as api from '@opentelemetry/api';
import type { MemcachedStore } from '../store/index.js';

/** What calls are counted with. */
export interface CallInstruments {
  hits: Counter;
  staleHits: Counter;
  misses: Counter;
  loads: Counter;
  loadDuration: Histogram;
  errors: Counter;
  reasons: Counter;
}

/** OpenTelemetry's default buckets are made for milliseconds, and would put all loads in the first two. */
const LOAD_SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];

export const SCOPE = 'memcached-ring';

/**
 * The instruments of one store. Until the SDK has started, OpenTelemetry hands out a meter that records nothing, and
 * unlike a tracer it never catches up. So they are made anew in the first call that finds a real one.
 */
export class StoreInstruments {
  readonly #store: MemcachedStore;
  readonly #labels: Attributes;
  #calls!: CallInstruments;
  #stopGauges!: () => void;
  #awaitsSdk: boolean;

  constructor(store: MemcachedStore, labels: Attributes, meter: Meter = api.metrics.getMeter(SCOPE)) {
    this.#store = store;
    this.#labels = labels;
    // Whoever gives such a meter once the SDK has started wants no metrics.
    this.#awaitsSdk = isNoop(meter) && isNoop(api.metrics.getMeter(SCOPE));
    this.#use(meter);
  }

  get calls(): CallInstruments {
    if (this.#awaitsSdk && !isNoop(api.metrics.getMeter(SCOPE))) {
      this.#awaitsSdk = false;
      this.#use(api.metrics.getMeter(SCOPE));
    }
    return this.#calls;
  }

  stop(): void {
    this.#stopGauges();
  }

  #use(meter: Meter): void {
    this.#calls = createCallInstruments(meter);
    this.#stopGauges = observeServers(meter, this.#store, this.#labels);
  }
}

function isNoop(meter: Meter): boolean {
  return meter === api.createNoopMeter();
}

function createCallInstruments(meter: Meter): CallInstruments {
  const counter = (name: string, unit: string, description: string): Counter =>
    meter.createCounter(`memcached_ring.${name}`, { unit, description });
  return {
    hits: counter('hits', '{hit}', 'Reads that found a value'),
    staleHits: counter('stale_hits', '{hit}', 'Values that were served past their TTL'),
    misses: counter('misses', '{miss}', 'Reads that found no value'),
    loads: counter('loads', '{load}', 'Runs of a loader'),
    errors: counter('errors', '{error}', 'Failures of the cache, reported or thrown'),
    reasons: counter('reasons', '{event}', 'Misses, uncached calls and results that were not stored, by their reason'),
    loadDuration: meter.createHistogram('memcached_ring.load.duration', {
      description: 'The time that a loader took',
      unit: 's',
      advice: { explicitBucketBoundaries: LOAD_SECONDS },
    }),
  };
}

/** Reads the state of each server whenever metrics are collected. Returns the function that stops it. */
function observeServers(meter: Meter, store: MemcachedStore, common: Attributes): () => void {
  const gauge = (name: string, unit: string, description: string): ReturnType<Meter['createObservableGauge']> =>
    meter.createObservableGauge(`memcached_ring.server.${name}`, { unit, description });
  const up = gauge('up', '{server}', '1 while the server is up, and 0 while it is down');
  const pending = gauge('pending', '{command}', 'Commands that wait for its answer');
  const journal = gauge('journal', '{change}', 'Changes that it has missed');
  const collect: BatchObservableCallback = (result) => {
    for (const node of store.metrics().nodes) {
      const attributes = { ...common, ...serverAttributes(node.server) };
      result.observe(up, node.state === 'up' ? 1 : 0, attributes);
      result.observe(pending, node.pending, attributes);
      result.observe(journal, node.journal, attributes);
    }
  };
  meter.addBatchObservableCallback(collect, [up, pending, journal]);
  return () => meter.removeBatchObservableCallback(collect, [up, pending, journal]);
}

/** A Unix socket has its path for an address, and no port. */
function serverAttributes(address: string): Attributes {
  const [, host, port] = /^\[?([^/]+?)\]?:(\d+)$/.exec(address) ?? [];
  return host ? { 'server.address': host, 'server.port': Number(port) } : { 'server.address': address };
}
