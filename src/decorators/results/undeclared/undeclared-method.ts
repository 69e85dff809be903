// This folder is for a method that is not `async` and has no recorded return type. Only running it would show whether
// it returns a promise or an Observable, and a hit must not run it. Until it has run once, its calls return a hybrid
// that serves as both. After that, they go the way of a declared method.
import { createRequire } from 'node:module';
import path from 'node:path';
import { MemcachedError } from '../../../base/errors.js';
import type { ObservableOf } from '../../types.js';
import { type Decoration, isThenable, type Method } from '../decoration.js';
import {
  interceptObservables,
  isObservable,
  type ObservableClass,
  observableClassOf,
  outcomeOf,
} from '../observable-method.js';
import { interceptPromises } from '../promise-method.js';
import { isRecording, record, replay, type Sink } from '../recording.js';
import { keepForFirstSubscriber } from './first-subscriber.js';
import { hybrid, isHybrid } from './hybrid.js';
import { requireObservable } from './rxjs.cjs';

export function interceptUndeclared(method: Method, name: string, decoration: Decoration): Method {
  const undeclared = new UndeclaredMethod(method, name, decoration);
  return function (...args) {
    return undeclared.call(this, args);
  };
}

class UndeclaredMethod {
  readonly #method: Method;
  readonly #name: string;
  readonly #decoration: Decoration;
  /** The wrapper for the method's kind, once its first result has shown that. */
  #declared: Method | undefined;
  /** Set if that result was an Observable. */
  #Observable: ObservableClass | undefined;

  constructor(method: Method, name: string, decoration: Decoration) {
    this.#method = method;
    this.#name = name;
    this.#decoration = decoration;
  }

  call(instance: object, args: unknown[]): unknown {
    if (this.#declared) return this.#declared.apply(instance, args);
    const { when } = this.#decoration;
    let applies: unknown;
    try {
      applies = !when || when.apply(instance, args);
    } catch (error) {
      return hybrid({
        asPromise: () => Promise.reject(error),
        subscribe: (sink) => replay(Promise.reject(error), sink),
        observable: (subscribe) => this.#observable(subscribe),
      });
    }
    if (!applies) return this.#method.apply(instance, args);
    return hybrid({
      asPromise: () => this.#asPromise(instance, args),
      subscribe: (sink) => replay(this.#outcome(instance, args), sink),
      observable: (subscribe) => this.#observable(subscribe),
    });
  }

  /** What one subscription is to emit. `made` is the Observable that the method has already returned for it. */
  #outcome(instance: object, args: unknown[], made?: ObservableOf<unknown>): Promise<unknown> {
    const run = async (_: object, given: unknown[]): Promise<unknown> => {
      const returned = made ?? (await this.#runAndLearn(instance, given));
      return this.#Observable && isObservable(returned) ? record(returned) : returned;
    };
    return outcomeOf(this.#decoration, instance, args, run, () => this.#Observable !== undefined);
  }

  /**
   * Goes on as for a promise. If the method turns out to return an Observable, the promise resolves with one, as Nest
   * expects of a route. It subscribes to nothing itself, because an Observable must do no work until its caller does.
   */
  #asPromise(instance: object, args: unknown[]): Promise<unknown> {
    const observe = (): unknown => this.#observable((sink) => replay(this.#outcome(instance, args), sink));
    return new Promise((resolve, reject) => {
      let answered = false;
      const run = async (_: object, given: unknown[]): Promise<unknown> => {
        const returned = await this.#runAndLearn(instance, given);
        if (!this.#Observable || !isObservable(returned)) return returned;
        // The caller already has a stale result, so this is a background refresh, to which nobody else will subscribe.
        if (answered) return record(returned);
        const { subscribe, recording } = keepForFirstSubscriber(returned, lookup, (made) =>
          this.#outcome(instance, args, made),
        );
        resolve(this.#observable(subscribe));
        return recording;
      };
      const lookup: Promise<unknown> = this.#decoration.intercept(instance, args, { run });
      lookup
        .then(
          (cached) => {
            answered = true;
            return this.#Observable || isRecording(cached) ? observe() : cached;
          },
          (error) => (this.#Observable ? observe() : Promise.reject(error)),
        )
        .then(resolve, reject);
    });
  }

  #runAndLearn(instance: object, args: unknown[]): unknown {
    const returned = this.#method.apply(instance, args);
    if (isHybrid(returned)) {
      return returned.then((result) => {
        this.#learn(isObservable(result) ? observableClassOf(result) : undefined);
        return result;
      });
    }
    const Observable = isThenable(returned) ? undefined : observableClassOf(returned as object);
    if (Observable || isThenable(returned)) this.#learn(Observable);
    if (this.#declared) return returned;
    const message = `${this.#name} must return a promise or an Observable to be cached. Declare it async.`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }

  /** Without a class, the method returns promises. */
  #learn(Observable: ObservableClass | undefined): void {
    if (this.#declared) return;
    this.#Observable = Observable;
    this.#declared = Observable
      ? interceptObservables(this.#method, this.#decoration, Observable)
      : interceptPromises(this.#method, this.#decoration);
  }

  #observable(subscribe: (sink: Sink) => void): ObservableOf<unknown> {
    return new (this.#Observable ?? this.#installedObservableClass())(subscribe);
  }

  /** A hit needs a real Observable before the method has returned one to take the class from. */
  #installedObservableClass(): ObservableClass {
    try {
      // An ESM bundle has no `require`, and a linked package does not see the application's modules.
      return requireObservable() ?? createRequire(path.resolve(process.argv[1] ?? 'main'))('rxjs').Observable;
    } catch (cause) {
      const message = `${this.#name} returns an Observable, but rxjs cannot be found. Install it, or put it in the bundle.`;
      throw new MemcachedError('INVALID_ARGUMENT', message, { cause });
    }
  }
}
