import type { Attributes, Meter, Span, Tracer } from '@opentelemetry/api';
// Not by name: a version without `metrics` must load far enough for `instrument` to say that it is too old.
import * as api from '@opentelemetry/api';
import { invalid, MemcachedError } from '../base/errors.js';
import { type Check, readOptions } from '../base/options.js';
import { checkPeers } from '../base/peers.js';
import { type CallInfo, type Finding, handleOf, type MemcachedStore, readStore } from '../store/index.js';
import { type CallInstruments, SCOPE, StoreInstruments } from './instruments.js';

export interface InstrumentOptions {
  /** That of the global provider by default. */
  meter?: Meter;
  /** That of the global provider by default. */
  tracer?: Tracer;
}

const MOST_NAMESPACES = 100;
const MOST_METHODS = 500;
const CHECKS = {
  meter: having<Meter>('createCounter', 'a Meter'),
  tracer: having<Tracer>('startActiveSpan', 'a Tracer'),
};

/**
 * Gives each call of a store and its namespaces an OpenTelemetry span, and records metrics. Neither holds a key or a
 * value. Returns the function that stops it.
 * @example instrument(store, { meter: metrics.getMeter('shop'), tracer: trace.getTracer('shop') });
 */
export function instrument(store: MemcachedStore, options?: InstrumentOptions): () => void {
  checkPeers('instrument', { '@opentelemetry/api': '1.3' });
  readStore(store, 'store');
  const { meter, tracer = api.trace.getTracer(SCOPE) } = readOptions(options, CHECKS, 'instrument');
  const [namespaceLabel, methodLabel] = [boundedLabel(MOST_NAMESPACES), boundedLabel(MOST_METHODS)];
  const labelsOf = ({ namespace, method }: Omit<CallInfo, 'operation'>): Attributes => ({
    'cache.namespace': namespaceLabel(namespace),
    ...(method !== undefined && { 'cache.method': methodLabel(method) }),
  });
  const home = handleOf(store).space.name;
  const storeLabels = labelsOf({ namespace: home, method: undefined });
  const stopObserving = handleOf(store).observe({
    hear: (fact) =>
      record(instruments.calls, fact, labelsOf({ namespace: fact.namespace ?? home, method: fact.method })),
    observe(call, run) {
      const labels = labelsOf(call);
      return tracer.startActiveSpan(`cache ${call.operation}`, { attributes: labels }, async (span) => {
        const observed = new ObservedCall(span, labels, instruments.calls);
        try {
          return await run(observed.hear);
        } catch (error) {
          observed.onRejection(error);
          throw error;
        } finally {
          observed.end();
        }
      });
    },
  });
  const instruments = new StoreInstruments(store, storeLabels, meter);
  return () => {
    stopObserving();
    instruments.stop();
  };
}

/** Turns a fact into metrics. It takes no key and no message. */
function record(instruments: CallInstruments, fact: Finding, labels: Attributes): void {
  if (fact.kind === 'error') {
    instruments.errors.add(1, { ...labels, 'error.type': fact.code });
  } else if (fact.kind === 'load') {
    const withResult = { ...labels, 'cache.load.result': fact.hasFailed ? 'error' : 'ok' };
    instruments.loads.add(1, withResult);
    instruments.loadDuration.record(fact.milliseconds / 1000, withResult);
  } else if (fact.kind !== 'change') {
    const result = fact.kind === 'lookup' ? fact.result : 'not_stored';
    if (fact.reason) instruments.reasons.add(1, { ...labels, 'cache.result': result, 'cache.reason': fact.reason });
    if (result === 'miss') instruments.misses.add(1, labels);
    if (result === 'stale') instruments.staleHits.add(1, labels);
    if (fact.kind === 'lookup' && !fact.reason && !fact.isFallback) instruments.hits.add(1, labels);
  }
}

/** Turns what happens in one call into its span's attributes, and into metrics. */
class ObservedCall {
  readonly #span: Span;
  readonly #labels: Attributes;
  readonly #instruments: CallInstruments;
  readonly #results = { hit: 0, stale: 0, miss: 0, uncached: 0 };
  #hasFallenBack = false;

  constructor(span: Span, labels: Attributes, instruments: CallInstruments) {
    this.#span = span;
    this.#labels = labels;
    this.#instruments = instruments;
  }

  readonly hear = (fact: Finding): void => {
    record(this.#instruments, fact, this.#labels);
    // A background refresh goes on after the span has ended.
    if (!this.#span.isRecording()) return;
    if (fact.kind === 'error') this.#span.setAttribute('error.type', fact.code);
    if (fact.kind === 'notStored') this.#span.setAttribute('cache.not_stored', fact.reason);
    if (fact.kind !== 'lookup') return;
    if (fact.reason) this.#span.setAttribute('cache.reason', fact.reason);
    if (fact.isFallback) this.#hasFallenBack = true;
    else this.#results[fact.result]++;
  };

  /** Messages may quote a key, so only the kind of error is recorded. */
  onRejection(error: unknown): void {
    if (error instanceof MemcachedError) this.hear({ kind: 'error', code: error.code, message: '' });
    else this.#span.setAttribute('error.type', (error as Error | undefined)?.constructor?.name ?? '_OTHER');
    this.#span.setStatus({ code: api.SpanStatusCode.ERROR });
  }

  end(): void {
    const { hit, stale, miss, uncached } = this.#results;
    const result = stale || this.#hasFallenBack ? 'stale' : miss ? 'miss' : hit ? 'hit' : uncached && 'uncached';
    if (result) this.#span.setAttribute('cache.result', result);
    if (hit + stale + miss > 1) this.#span.setAttributes({ 'cache.hits': hit + stale, 'cache.misses': miss });
    this.#span.end();
  }
}

/** Each value of a label makes a time series, and an application may make a namespace for each user. */
function boundedLabel(most: number): (value: string) => string {
  const known = new Set<string>();
  return (value) => {
    if (known.size < most) known.add(value);
    return known.has(value) ? value : '_OTHER';
  };
}

function having<T>(method: keyof T & string, expected: string): Check<T> {
  return (value, name) => {
    if (typeof (value as T | null)?.[method] !== 'function')
      throw invalid(name, `${expected} of @opentelemetry/api`, value);
    return value as T;
  };
}
