import type { ObservableOf } from '../types.js';

export type Sink = Parameters<ObservableOf<unknown>['subscribe']>[0];

/** What is cached for an Observable: all that it emitted. */
interface Recording {
  [EMISSIONS]: unknown[];
}

/** Stored entries hold this name, so it must never change. */
const EMISSIONS = 'memcached-ring:emissions';

export function record(source: ObservableOf<unknown>): Promise<Recording> {
  const emissions: unknown[] = [];
  return new Promise((resolve, reject) => {
    source.subscribe({
      next: (value) => emissions.push(value),
      error: reject,
      complete: () => resolve({ [EMISSIONS]: emissions }),
    });
  });
}

export function isRecording(value: unknown): value is Recording {
  return typeof value === 'object' && value !== null && Object.hasOwn(value, EMISSIONS);
}

/** The one result in a cached value: for an Observable, its last emission. */
export function resultIn(cached: unknown): unknown {
  return isRecording(cached) ? cached[EMISSIONS].at(-1) : cached;
}

/** Emits a recording, or any other value as one emission. */
export function replay(outcome: Promise<unknown>, sink: Sink): void {
  outcome.then(
    (cached) => {
      for (const emission of isRecording(cached) ? cached[EMISSIONS] : [cached]) sink.next(emission);
      sink.complete();
    },
    (error: unknown) => sink.error(error),
  );
}
