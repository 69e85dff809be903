import type { Decoration, Method, MethodBody } from './decoration.js';
import { resultIn } from './recording.js';

/** Wraps a method that returns a promise, which is the common case. */
export function interceptPromises(method: Method, decoration: Decoration): Method {
  const { when } = decoration;
  const body: MethodBody = {
    run: async (instance, args) => method.apply(instance, args),
    // Under a shared key, the entry may have been written by a method that returns an Observable.
    fromCache: resultIn,
  };
  return function (...args) {
    try {
      if (!when || when.apply(this, args)) return decoration.intercept(this, args, body);
    } catch (error) {
      return Promise.reject(error);
    }
    return method.apply(this, args);
  };
}
