// All that is used of `pg`, which is patched in place. It is described here, so that nobody needs its types.
import type { EventEmitter } from 'node:events';
import { invalid, MemcachedError } from '../base/errors.js';
import { keepingFrames } from '../base/frames.js';

type Callback = (...args: unknown[]) => unknown;

export interface Client extends EventEmitter {
  host: string;
  port: number;
  database: string;
  user: string;
  password: unknown;
  ssl: unknown;
  sslNegotiation?: string;
  enableChannelBinding?: boolean;
  /** Whether the server has answered all that was sent. */
  readyForQuery?: boolean;
  connectionParameters: { options?: string };
  connection: EventEmitter & {
    parsedStatements: Record<string, string | undefined>;
    stream: { destroyed?: boolean; unref?(): void; destroy(): void };
  };
  connect(): Promise<unknown>;
  query(...args: unknown[]): unknown;
  end(): Promise<void>;
}

export interface Driver {
  Client: { new (config: object): Client; prototype: Client };
  Pool: { prototype: { connect(callback?: unknown): unknown } };
}

/** A query as `client.query` takes it. One with `submit`, such as a cursor, talks to the connection itself. */
interface Query {
  text?: unknown;
  name?: string;
  callback?: unknown;
  cursor?: Query;
  submit?: unknown;
  read?: unknown;
  close?: Callback;
  handleReadyForQuery: Callback;
  handleError: Callback;
}

/** Hears that a query has ended. If it gives a promise, which must not reject, the caller is told only after that. */
export type OnEnd = (hasFailed: boolean) => Promise<void> | undefined;

/** Hears of a query before it is sent. `text` is unset if it cannot be told. */
export type OnQuery = (client: Client, text: string | undefined) => OnEnd | undefined;

/** On a client of our own. Registered, so that the watchers of both builds leave it alone. */
export const UNWATCHED: unique symbol = Symbol.for('memcached-ring.unwatched');

export function readDriver(given: unknown): Driver {
  const pg = ((given as { default?: unknown } | undefined)?.default ?? given) as Partial<Driver> | undefined;
  if (typeof pg?.Client?.prototype?.query !== 'function' || !pg.Pool) {
    throw invalid('The first argument of watchPostgres', "the module pg, as in import pg from 'pg'", given);
  }
  if ('getStartupConf' in pg.Client.prototype && !hasNative(pg)) return pg as Driver;
  const message =
    'watchPostgres cannot see the queries of pg-native, which some ORMs use as soon as it is installed. ' +
    'Uninstall pg-native, and pass the module pg itself.';
  throw new MemcachedError('INVALID_ARGUMENT', message);
}

function hasNative(pg: object): boolean {
  try {
    return Boolean((pg as { native?: unknown }).native);
  } catch {
    // It is installed but does not load, so nothing can use it.
    return false;
  }
}

/** Returns the function that undoes it. */
export function instrument(pg: Driver, onQuery: OnQuery): () => void {
  const undoQuery = patch(pg.Client.prototype, 'query', (client: Client, query, args) => {
    const onEnd = args[0] && !(UNWATCHED in client) ? onQuery(client, textOf(client, args[0] as Query)) : undefined;
    return onEnd ? queryAndHold(client, query, args, onEnd) : query.apply(client, args);
  });
  // `pool.query` sends its query from this callback, which may be called in the context of whoever freed a connection.
  const undoConnect = patch(pg.Pool.prototype, 'connect', (pool, connect, args) =>
    connect.apply(pool, typeof args[0] === 'function' ? [keepingFrames(args[0] as Callback)] : args),
  );
  return () => {
    undoQuery();
    undoConnect();
  };
}

function patch<Holder extends object>(
  prototype: Holder,
  name: keyof Holder & string,
  wrap: (self: Holder, original: Callback, args: unknown[]) => unknown,
): () => void {
  const methods = prototype as Record<string, Callback>;
  const own = Object.hasOwn(prototype, name) ? methods[name] : undefined;
  let isOn = true;
  function wrapper(this: Holder, ...args: unknown[]): unknown {
    // An inherited method is looked up each time, since a tracing library may patch it later.
    const original: Callback = own ?? Object.getPrototypeOf(prototype)[name];
    return isOn ? wrap(this, original, args) : original.apply(this, args);
  }
  Object.defineProperty(prototype, name, { value: wrapper, writable: true, configurable: true });
  return () => {
    isOn = false;
    // If another library has wrapped ours meanwhile, ours must stay, and only passes calls on.
    if (methods[name] !== wrapper) return;
    if (own) methods[name] = own;
    else delete methods[name];
  };
}

function textOf({ connection }: Client, query: Query | string): string | undefined {
  if (typeof query === 'string') return query;
  const text =
    query.text || query.cursor?.text || (query.name && connection.parsedStatements[query.name]) || query.text;
  return typeof text === 'string' ? text : undefined;
}

/** Sends the query, and holds its outcome back for as long as `onEnd` says, in whichever way the caller takes it. */
function queryAndHold(client: Client, query: Callback, args: unknown[], onEnd: OnEnd): unknown {
  let waiting: Promise<void> | undefined;
  const holding = (tell: Callback, hasFailed: (error: unknown) => boolean): Callback =>
    function (this: unknown, ...outcome) {
      waiting = onEnd(hasFailed(outcome[0]));
      if (!waiting) return tell.apply(this, outcome);
      // Outside the promise, so that an error in the application's callback is an uncaught one, as it would have been.
      void waiting.then(() => process.nextTick(() => tell.apply(this, outcome)));
      return undefined;
    };
  const config = args[0] as Query;
  const callbackAt = args.findLastIndex((arg) => typeof arg === 'function');
  const isSubmittable = typeof config.submit === 'function';
  if (isSubmittable) {
    let hasSucceeded = false;
    const fail = holding(config.handleError, () => true);
    config.handleReadyForQuery = holding(config.handleReadyForQuery, () => {
      hasSucceeded = true;
      return false;
    });
    // The timer of `query_timeout` runs on while the outcome is held.
    config.handleError = (...outcome) => (hasSucceeded ? undefined : fail.apply(config, outcome));
    const cursor = config.cursor ?? config;
    const { close } = cursor;
    // A cursor that is closed early waits for the server by itself.
    if (close && cursor.read) {
      cursor.close = (done) => {
        const closing = Promise.resolve(close.call(cursor)).then(() => waiting);
        return done ? void closing.then(() => process.nextTick(done as Callback)) : closing;
      };
    }
  } else if (callbackAt > 0) {
    args[callbackAt] = holding(args[callbackAt] as Callback, Boolean);
  } else if (typeof config.callback === 'function') {
    args[0] = Object.create(Object.getPrototypeOf(config), {
      ...Object.getOwnPropertyDescriptors(config),
      callback: { value: holding(config.callback as Callback, Boolean), writable: true, enumerable: true },
    });
  }
  let result: unknown;
  try {
    result = query.apply(client, args);
  } catch (mistake) {
    void onEnd(true);
    throw mistake;
  }
  if (isSubmittable || !result || callbackAt > 0 || config !== args[0]) return result;
  return (result as Promise<unknown>).then(
    (value) => onEnd(false)?.then(() => value) ?? value,
    async (error: unknown) => {
      await onEnd(true);
      throw error;
    },
  );
}
