import { prototypeChain } from '../../base/kind.js';
import type { ObservableOf } from '../types.js';
import { type Interceptor, isThenable, type Method } from './interceptor.js';
import { type Observer, record, replay } from './recording.js';

/** rxjs's own class. It is taken from the application's values, because the root import loads no framework. */
export type ObservableClass = new (subscribe: (observer: Observer) => void) => ObservableOf<unknown>;

/** Wraps a method that returns an Observable. It stays lazy: each subscription is one lookup. */
export function interceptObservables(method: Method, interceptor: Interceptor, Observable: ObservableClass): Method {
  const { when } = interceptor;
  const run = async (instance: object, args: unknown[]): Promise<unknown> => {
    const returned = method.apply(instance, args);
    // It is awaited only if it must be. A cached call inside then starts before the loader's first `await`.
    const source = isThenable(returned) ? await returned : returned;
    return isObservable(source) ? record(source) : source;
  };
  return function (...args) {
    let applies: unknown;
    try {
      applies = !when || when.apply(this, args);
    } catch (error) {
      return new Observable((observer) => replay(Promise.reject(error), observer));
    }
    if (!applies) return method.apply(this, args);
    return new Observable((observer) => replay(outcomeOf(interceptor, this, args, run), observer));
  };
}

/** What one subscription is to emit. */
export async function outcomeOf(
  interceptor: Interceptor,
  instance: object,
  args: unknown[],
  run: (instance: object, args: unknown[]) => Promise<unknown>,
  returnsObservable: () => boolean = () => true,
): Promise<unknown> {
  let ran = false;
  const body = {
    run(instance: object, args: unknown[]): Promise<unknown> {
      ran = true;
      return run(instance, args);
    },
  };
  for (;;) {
    const outcome = await interceptor.intercept(instance, args, body);
    // A recording is never `undefined`. If that came, this call joined a load that nobody subscribed to. Ask again.
    if (outcome !== undefined || ran || !returnsObservable()) return outcome;
  }
}

export function isObservable(value: unknown): value is ObservableOf<unknown> {
  return typeof (value as Partial<ObservableOf<unknown>> | undefined)?.subscribe === 'function' && !isThenable(value);
}

/** The base class, also for a Subject, whose own constructor takes no subscriber. */
export function observableClassOf(object: object | null | undefined): ObservableClass | undefined {
  const base = prototypeChain(object).find((each) => Object.hasOwn(each, 'pipe') && Object.hasOwn(each, 'subscribe'));
  return base?.constructor as ObservableClass | undefined;
}
