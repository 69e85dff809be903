import { createRequire } from 'node:module';
import path from 'node:path';
import { MemcachedError } from '../base/errors.js';
import { prototypeChain } from '../base/kind.js';
import { requireObservable } from './rxjs.cjs';
import type { ObservableOf } from './types.js';

export type Observer = Parameters<ObservableOf<unknown>['subscribe']>[0];

/** rxjs's own class. It is learnt from the application, or loaded when needed, because the root import loads no framework. */
export type ObservableClass = new (subscribe: (observer: Observer) => void) => ObservableOf<unknown>;

/** What is cached for an Observable: all that it emitted. */
interface Recording {
  [EMISSIONS]: unknown[];
}

const EMISSIONS = 'memcached-ring:emissions';

export function isObservable(value: unknown): value is ObservableOf<unknown> {
  return typeof (value as Partial<ObservableOf<unknown>> | undefined)?.subscribe === 'function' && !isThenable(value);
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | undefined)?.then === 'function';
}

/** The base class, also for a Subject, whose own constructor takes no subscriber. */
export function observableClassOf(object: object | null | undefined): ObservableClass | undefined {
  const base = prototypeChain(object).find((each) => Object.hasOwn(each, 'pipe') && Object.hasOwn(each, 'subscribe'));
  return base?.constructor as ObservableClass | undefined;
}

/** For a method that has not yet shown its own class, and must not be run just for that. */
export function installedObservableClass(method: string): ObservableClass {
  try {
    // An ESM bundle has no `require`, and a linked package does not see the application's modules.
    return requireObservable() ?? createRequire(path.resolve(process.argv[1] ?? 'main'))('rxjs').Observable;
  } catch (cause) {
    const message = `${method} returns an Observable, but rxjs cannot be found. Install it, or put it in the bundle.`;
    throw new MemcachedError('INVALID_ARGUMENT', message, { cause });
  }
}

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

/** The result that callbacks see: for an Observable, its last emission. */
export function resultIn(cached: unknown): unknown {
  return isRecording(cached) ? cached[EMISSIONS].at(-1) : cached;
}

export function replay(outcome: Promise<unknown>, observer: Observer): void {
  outcome.then(
    (cached) => {
      for (const emission of isRecording(cached) ? cached[EMISSIONS] : [cached]) observer.next(emission);
      observer.complete();
    },
    (error: unknown) => observer.error(error),
  );
}
