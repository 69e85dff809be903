import type { Attributes, Meter, Span, Tracer } from '@opentelemetry/api';
// Not by name: a version without `metrics` must load far enough for `instrument` to say that it is too old.
import * as api from '@opentelemetry/api';
import { invalid, MemcachedError } from '../base/errors.js';
import { type Check, readOptions } from '../base/options.js';
import { checkPeers } from '../base/peers.js';
import { type CallInfo, type CallObserver, handleOf, type MemcachedStore, readStore } from '../store/index.js';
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
  const storeLabels = labelsOf({ namespace: handleOf(store).namespace, method: undefined });
  const stopObserving = handleOf(store).observe({
    onError: ({ code }) => instruments.calls.errors.add(1, { ...storeLabels, 'error.type': code }),
    observe(call, run) {
      const labels = labelsOf(call);
      return tracer.startActiveSpan(`cache ${call.operation}`, { attributes: labels }, async (span) => {
        const observed = new ObservedCall(span, labels, instruments.calls);
        try {
          return await run(observed);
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

/** Turns what happens in one call into its span's attributes, and into metrics. */
class ObservedCall implements CallObserver {
  readonly #span: Span;
  readonly #labels: Attributes;
  readonly #instruments: CallInstruments;
  #hits = 0;
  #misses = 0;
  #isStale = false;

  constructor(span: Span, labels: Attributes, instruments: CallInstruments) {
    this.#span = span;
    this.#labels = labels;
    this.#instruments = instruments;
  }

  onRead(isHit: boolean): void {
    if (isHit) this.#hits++;
    else this.#misses++;
    (isHit ? this.#instruments.hits : this.#instruments.misses).add(1, this.#labels);
  }

  onStaleValue(): void {
    this.#isStale = true;
    this.#instruments.staleHits.add(1, this.#labels);
  }

  onLoad(milliseconds: number, hasFailed: boolean): void {
    const labels = { ...this.#labels, 'cache.load.result': hasFailed ? 'error' : 'ok' };
    this.#instruments.loads.add(1, labels);
    this.#instruments.loadDuration.record(milliseconds / 1000, labels);
  }

  onError({ code }: MemcachedError): void {
    this.#instruments.errors.add(1, { ...this.#labels, 'error.type': code });
    // A background refresh may fail after the span has ended.
    if (this.#span.isRecording()) this.#span.setAttribute('error.type', code);
  }

  /** Messages may quote a key, so only the kind of error is recorded. */
  onRejection(error: unknown): void {
    if (error instanceof MemcachedError) this.onError(error);
    else this.#span.setAttribute('error.type', (error as Error | undefined)?.constructor?.name ?? '_OTHER');
    this.#span.setStatus({ code: api.SpanStatusCode.ERROR });
  }

  end(): void {
    const reads = this.#hits + this.#misses;
    if (reads > 0) this.#span.setAttribute('cache.result', this.#isStale ? 'stale' : this.#misses > 0 ? 'miss' : 'hit');
    if (reads > 1) this.#span.setAttributes({ 'cache.hits': this.#hits, 'cache.misses': this.#misses });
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
