import { MemcachedError } from '../base/errors.js';
import { handOver } from './hand-over.js';
import {
  installedObservableClass,
  isObservable,
  isRecording,
  isThenable,
  type ObservableClass,
  type Observer,
  observableClassOf,
  record,
  replay,
  resultIn,
} from './observable.js';
import type { PerCall } from './options.js';
import type { ObservableOf } from './types.js';
import { isUndecided, undecided } from './undecided.js';

export type Method = (this: object, ...args: unknown[]) => unknown;

/** What a decorator does with the calls of a method. */
export interface Aspect {
  /** A call for which this is false goes straight to the method. */
  when?: PerCall<unknown>;
  /** `run` runs the method. */
  advice(instance: object, args: unknown[], run: () => Promise<unknown>): Promise<unknown>;
}

/** Hands a method's result back in the method's own kind: a promise, or a lazy Observable. */
export class Delivery {
  readonly #method: Method;
  readonly #name: string;
  readonly #aspect: Aspect;
  /** Unknown until the method's declaration or its first result has shown it. */
  #kind: 'promise' | ObservableClass | undefined;

  /** `declared` is the method's return type, where the compiler recorded it. */
  constructor(method: Method, name: string, aspect: Aspect, declared: unknown) {
    this.#method = method;
    this.#name = name;
    this.#aspect = aspect;
    this.#kind =
      isAsync(method) || declared === Promise ? 'promise' : observableClassOf((declared as Method)?.prototype);
  }

  call(instance: object, args: unknown[]): unknown {
    const { when, advice } = this.#aspect;
    let applies: unknown;
    try {
      applies = !when || when.apply(instance, args);
    } catch (error) {
      // The error, too, comes in the method's own kind.
      const failing = new Delivery(this.#method, this.#name, { advice: () => Promise.reject(error) }, undefined);
      failing.#kind = this.#kind;
      return failing.call(instance, args);
    }
    if (!applies) return this.#method.apply(instance, args);
    if (this.#kind === 'promise')
      return advice(instance, args, async () => this.#method.apply(instance, args)).then(resultIn);
    if (this.#kind) return this.#observe(instance, args);
    return undecided({
      explore: () => this.#explore(instance, args),
      subscribe: (observer) => replay(this.#settle(instance, args), observer),
      observable: (subscribe) => this.#observable(subscribe),
    });
  }

  get #isLazy(): boolean {
    return typeof this.#kind === 'function';
  }

  #observe(instance: object, args: unknown[]): ObservableOf<unknown> {
    return this.#observable((observer) => replay(this.#settle(instance, args), observer));
  }

  #observable(subscribe: (observer: Observer) => void): ObservableOf<unknown> {
    const Observable = typeof this.#kind === 'function' ? this.#kind : installedObservableClass(this.#name);
    return new Observable(subscribe);
  }

  /** One subscription's outcome. `made` is what the method has already returned for it. */
  async #settle(instance: object, args: unknown[], made?: ObservableOf<unknown>): Promise<unknown> {
    let ran = false;
    const run = async (): Promise<unknown> => {
      ran = true;
      const returned = made ?? (await this.#invoke(instance, args));
      return this.#isLazy && isObservable(returned) ? record(returned) : returned;
    };
    for (;;) {
      const outcome = await this.#aspect.advice(instance, args, run);
      // This call may have joined one that only explored.
      if (outcome !== undefined || ran || !this.#isLazy) return outcome;
    }
  }

  /** Goes on as for a promise, but subscribes to nothing: a method that turns out lazy resolves with an Observable. */
  #explore(instance: object, args: unknown[]): Promise<unknown> {
    return new Promise((resolve, reject) => {
      let answered = false;
      const outcome: Promise<unknown> = this.#aspect.advice(instance, args, async () => {
        const returned = await this.#invoke(instance, args);
        if (!this.#isLazy || !isObservable(returned)) return returned;
        // Nobody waits for the refresh of a stale result.
        if (answered) return record(returned);
        const { subscribe, recording } = handOver(returned, outcome, (made) => this.#settle(instance, args, made));
        resolve(this.#observable(subscribe));
        return recording;
      });
      outcome
        .then(
          (cached) => {
            answered = true;
            return this.#isLazy || isRecording(cached) ? this.#observe(instance, args) : cached;
          },
          (error) => (this.#isLazy ? this.#observe(instance, args) : Promise.reject(error)),
        )
        .then(resolve, reject);
    });
  }

  /** Runs the method, and learns its kind. */
  #invoke(instance: object, args: unknown[]): unknown {
    const returned = this.#method.apply(instance, args);
    if (isUndecided(returned)) {
      return returned.then((result) => {
        this.#kind ??= (isObservable(result) && observableClassOf(result)) || 'promise';
        return result;
      });
    }
    this.#kind ??= isThenable(returned) ? 'promise' : observableClassOf(returned as object);
    if (this.#kind) return returned;
    const message = `${this.#name} must return a promise or an Observable to be cached. Declare it async.`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }
}

export function isAsync(method: Method): boolean {
  return (method as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] === 'AsyncFunction';
}
