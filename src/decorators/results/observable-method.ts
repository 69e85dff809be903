import { prototypeChain } from '../../base/kind.js';
import type { ObservableOf } from '../types.js';
import { type Decoration, isThenable, type Method } from './decoration.js';
import { record, replay, type Sink } from './recording.js';

/** rxjs's own class. It is taken from the application's values, because the root import loads no framework. */
export type ObservableClass = new (subscribe: (sink: Sink) => void) => ObservableOf<unknown>;

/** Wraps a method that returns an Observable. It stays lazy: each subscription is one lookup. */
export function interceptObservables(method: Method, decoration: Decoration, Observable: ObservableClass): Method {
  const { when } = decoration;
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
      return new Observable((sink) => replay(Promise.reject(error), sink));
    }
    if (!applies) return method.apply(this, args);
    return new Observable((sink) => replay(outcomeOf(decoration, this, args, run), sink));
  };
}

/** What one subscription is to emit. */
export async function outcomeOf(
  decoration: Decoration,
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
    const outcome = await decoration.intercept(instance, args, body);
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
