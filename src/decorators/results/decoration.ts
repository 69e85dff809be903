import type { PerCall } from '../types.js';

export type Method = (this: object, ...args: unknown[]) => unknown;

/** What a decorator does with the calls of a method. It deals in promises only, whatever the method returns. */
export interface Decoration {
  /** A call for which this is false goes straight to the method. */
  when?: PerCall<unknown>;
  /** It may throw as well as reject. */
  intercept(instance: object, args: unknown[], body: MethodBody): Promise<unknown>;
  /** Called with each prototype or class that has the method, and with the one that declares it, if that is known. */
  register?(holder: object, declarer: object | undefined): void;
}

/** The undecorated method, as a decoration sees it. */
export interface MethodBody {
  /** Runs the method. For an Observable, it resolves with a recording of all that was emitted. */
  run(instance: object, args: unknown[]): Promise<unknown>;
  /** Turns a cached value into what `intercept` is to resolve with. Absent if the two are the same. */
  fromCache?(cached: unknown): unknown;
}

export function isAsync(method: Method): boolean {
  return (method as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] === 'AsyncFunction';
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | undefined)?.then === 'function';
}
