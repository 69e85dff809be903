import { MemcachedError } from '../base/errors.js';
import {
  isObservable,
  isRecording,
  isThenable,
  type ObservableClass,
  observableClassOf,
  record,
  replay,
  resultIn,
} from './observable.js';
import type { ObservableOf } from './types.js';
import { undecided } from './undecided.js';

/** What a decorator does with one call. `run` runs the method. */
export type Advice = (instance: object, args: unknown[], run: () => Promise<unknown>) => Promise<unknown>;
export type Method = (this: object, ...args: unknown[]) => unknown;

/** Hands a method's result back in the method's own kind: a promise, or a lazy Observable. */
export class Delivery {
  readonly #method: Method;
  readonly #name: string;
  readonly #advice: Advice;
  /** Unknown until the method's declaration or its first result has shown it. */
  #kind: 'promise' | ObservableClass | undefined;

  /** `declared` is the method's return type, where the compiler recorded it. */
  constructor(method: Method, name: string, advice: Advice, declared: unknown) {
    this.#method = method;
    this.#name = name;
    this.#advice = advice;
    this.#kind =
      isAsync(method) || declared === Promise ? 'promise' : observableClassOf((declared as Method)?.prototype);
  }

  call(instance: object, args: unknown[]): unknown {
    if (this.#kind === 'promise') return this.#advice(instance, args, () => this.#run(instance, args)).then(resultIn);
    if (this.#kind) return this.#observe(this.#kind, instance, args);
    return undecided({
      explore: () => this.#explore(instance, args),
      subscribe: (observer) => replay(this.#settle(instance, args), observer),
      observable: () => this.#observeUnknown(instance, args),
    });
  }

  #observe(Observable: ObservableClass, instance: object, args: unknown[]): ObservableOf<unknown> {
    return new Observable((observer) => replay(this.#settle(instance, args), observer));
  }

  /** For a call that is known to be an Observable's. Making one runs nothing, so the method is asked for its class. */
  #observeUnknown(instance: object, args: unknown[]): ObservableOf<unknown> {
    if (!this.#kind) this.#invoke(instance, args);
    if (typeof this.#kind === 'function') return this.#observe(this.#kind, instance, args);
    throw new MemcachedError(
      'INVALID_ARGUMENT',
      `${this.#name} returns a promise, not an Observable. Declare it async.`,
    );
  }

  /** Goes on as for a promise, but subscribes to nothing: a method that turns out lazy resolves with its Observable. */
  async #explore(instance: object, args: unknown[]): Promise<unknown> {
    const cached = await this.#advice(instance, args, async () => {
      const returned = this.#invoke(instance, args);
      return isObservable(returned) ? undefined : returned;
    });
    return typeof this.#kind === 'function' || isRecording(cached) ? this.#observeUnknown(instance, args) : cached;
  }

  async #settle(instance: object, args: unknown[]): Promise<unknown> {
    let ran = false;
    const run = (): Promise<unknown> => {
      ran = true;
      return this.#run(instance, args);
    };
    const outcome = await this.#advice(instance, args, run);
    // This call may have joined one that only explored.
    return outcome === undefined && !ran && this.#kind !== 'promise' ? this.#advice(instance, args, run) : outcome;
  }

  async #run(instance: object, args: unknown[]): Promise<unknown> {
    const returned = this.#invoke(instance, args);
    return isObservable(returned) ? record(returned) : returned;
  }

  #invoke(instance: object, args: unknown[]): unknown {
    const returned = this.#method.apply(instance, args);
    this.#kind ??= isThenable(returned) ? 'promise' : observableClassOf(returned as object);
    if (this.#kind) return returned;
    const message = `${this.#name} must return a promise or an Observable to be cached. Declare it async.`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }
}

export function isAsync(method: Method): boolean {
  return (method as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] === 'AsyncFunction';
}
