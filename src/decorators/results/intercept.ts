import { type Decoration, isAsync, type Method } from './decoration.js';
import { interceptObservables, observableClassOf } from './observable-method.js';
import { interceptPromises } from './promise-method.js';
import { interceptUndeclared } from './undeclared/undeclared-method.js';

/**
 * Wraps a method so that its callers get what they would without the cache: a promise, or a lazy Observable.
 * `returnType` is the method's declared type, where the compiler recorded it.
 */
export function intercept(method: Method, name: string, decoration: Decoration, returnType: unknown): Method {
  if (isAsync(method) || returnType === Promise) return interceptPromises(method, decoration);
  const Observable = observableClassOf((returnType as Method | undefined)?.prototype);
  if (Observable) return interceptObservables(method, decoration, Observable);
  return interceptUndeclared(method, name, decoration);
}
