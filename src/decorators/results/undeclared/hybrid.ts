import type { ObservableOf } from '../../types.js';
import { isThenable } from '../decoration.js';
import { isObservable } from '../observable-method.js';
import { replay, type Sink } from '../recording.js';

/** The ways in which a call can go on, once its caller has shown which kind it expects. */
export interface Continuations {
  /** As a promise, which resolves with an Observable if the method turns out to return one. */
  asPromise(): Promise<unknown>;
  subscribe(sink: Sink): void;
  /** Makes a real Observable. */
  observable(subscribe: (sink: Sink) => void): ObservableOf<unknown>;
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
  const follow = (sink: Sink): void => {
    if (use === 'observable') call.subscribe(sink);
    else
      promise.then(
        (result) => (isObservable(result) ? result.subscribe(sink) : replay(promise, sink)),
        (error: unknown) => sink.error(error),
      );
  };
  const methods: Record<string | symbol, unknown> = {
    subscribe(first?: Partial<Sink> | Sink['next'], error?: Sink['error'], complete?: Sink['complete']): Subscription {
      useAsObservable();
      return subscription(follow, typeof first === 'object' && first ? first : { next: first, error, complete });
    },
    [INTEROP]: () => ({ subscribe: (sink: Sink): Subscription => subscription(follow, sink) }),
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

function subscription(start: (sink: Sink) => void, sink: Partial<Sink>): Subscription {
  let open: Partial<Sink> | undefined = sink;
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
