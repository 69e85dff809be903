import type { ObservableOf } from '../../types.js';
import { isThenable } from '../interceptor.js';
import { isObservable } from '../observable-method.js';
import { type Observer, replay } from '../recording.js';

/** The ways in which a call can go on, once its caller has shown which kind it expects. */
export interface Continuations {
  /** As a promise, which resolves with an Observable if the method turns out to return one. */
  asPromise(): Promise<unknown>;
  subscribe(observer: Observer): void;
  /** Makes a real Observable. */
  observable(subscribe: (observer: Observer) => void): ObservableOf<unknown>;
}

interface Subscription {
  unsubscribe(): void;
}

/** The method by which rxjs recognises an Observable that is not its own. */
const INTEROP = (Symbol as { observable?: symbol }).observable ?? '@@observable';
const FORWARDED = ['pipe', 'lift', 'forEach', 'toPromise'];

/** A promise that can also be used as an Observable. */
export function hybrid(call: Continuations): Promise<unknown> {
  let use: 'unknown' | 'promise' | 'observable' = 'unknown';
  // A caller that expects an Observable mostly subscribes or pipes at once, so wait one microtask to see if it does.
  const promise = Promise.resolve().then(() => {
    if (use === 'observable') return undefined;
    use = 'promise';
    return call.asPromise();
  });
  const useAsObservable = (): void => {
    if (use === 'unknown') use = 'observable';
    promise.catch(() => {});
  };
  // rxjs's `from` subscribes to this object even where the method returns promises, so both kinds must be emitted.
  const follow = (observer: Observer): void => {
    if (use === 'observable') call.subscribe(observer);
    else
      promise.then(
        (result) => (isObservable(result) ? result.subscribe(observer) : replay(promise, observer)),
        (error: unknown) => observer.error(error),
      );
  };
  const methods: Record<string | symbol, unknown> = {
    subscribe(
      first?: Partial<Observer> | Observer['next'],
      error?: Observer['error'],
      complete?: Observer['complete'],
    ): Subscription {
      useAsObservable();
      return subscription(follow, typeof first === 'object' && first ? first : { next: first, error, complete });
    },
    [INTEROP]: () => ({ subscribe: (observer: Observer): Subscription => subscription(follow, observer) }),
  };
  for (const name of FORWARDED) {
    methods[name] = (...args: unknown[]): unknown => {
      useAsObservable();
      const observable = call.observable(follow);
      return Reflect.apply(Reflect.get(observable, name), observable, args);
    };
  }
  return Object.assign(promise, methods);
}

/** A cached method may return the result of another, or be wrapped in a second decorator. */
export function isHybrid(value: unknown): value is Promise<unknown> {
  return isThenable(value) && INTEROP in value;
}

function subscription(start: (observer: Observer) => void, observer: Partial<Observer>): Subscription {
  let open: Partial<Observer> | undefined = observer;
  start({
    next: (value) => open?.next?.(value),
    complete: () => open?.complete?.(),
    error: (error) => {
      if (open && !open.error) throw error;
      open?.error?.(error);
    },
  });
  return {
    unsubscribe(): void {
      open = undefined;
    },
  };
}
