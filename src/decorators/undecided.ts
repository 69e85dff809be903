import { isObservable, isThenable, type Observer, replay } from './observable.js';
import type { ObservableOf } from './types.js';

/** The ways in which a call can go on. */
export interface Continuations {
  /** As a promise, which resolves with an Observable if the method turns out to return one. */
  explore(): Promise<unknown>;
  subscribe(observer: Observer): void;
  /** Makes a real Observable. */
  observable(subscribe: (observer: Observer) => void): ObservableOf<unknown>;
}

interface Subscription {
  unsubscribe(): void;
}

const INTEROP = (Symbol as { observable?: symbol }).observable ?? '@@observable';
const FORWARDED = ['pipe', 'lift', 'forEach', 'toPromise'];

/**
 * The result of a method that is not `async` and has no recorded return type, until its first run shows its kind.
 * A hit must not run the method to find out, so this is a promise that can also be used as an Observable.
 */
export function undecided(call: Continuations): Promise<unknown> {
  let use: 'unknown' | 'promise' | 'observable' = 'unknown';
  // A caller that wants an Observable mostly says so at once, and then nothing need be explored.
  const promise = Promise.resolve().then(() => {
    if (use === 'observable') return undefined;
    use = 'promise';
    return call.explore();
  });
  const claim = (): void => {
    if (use === 'unknown') use = 'observable';
    promise.catch(() => {});
  };
  // rxjs's `from` subscribes to promises too, so this must serve both kinds.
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
      claim();
      return subscription(follow, typeof first === 'object' && first ? first : { next: first, error, complete });
    },
    [INTEROP]: () => ({ subscribe: (observer: Observer): Subscription => subscription(follow, observer) }),
  };
  for (const name of FORWARDED) {
    methods[name] = (...args: unknown[]): unknown => {
      claim();
      const observable = call.observable(follow);
      return Reflect.apply(Reflect.get(observable, name), observable, args);
    };
  }
  return Object.assign(promise, methods);
}

/** A cached method may return the result of another, or be wrapped in a second decorator. */
export function isUndecided(value: unknown): value is Promise<unknown> {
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
