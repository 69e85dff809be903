import {
  type Channel as PlainChannel,
  channel as plainChannel,
  type TracingChannel,
  tracingChannel,
} from 'node:diagnostics_channel';

/** What a subscriber learns of a call. Node adds its `result` or `error`. */
export interface TraceContext {
  /** The name of the method, such as `'get'`. */
  operation: string;
  /** The key, for a call on one key. */
  key?: string;
}

type Channel = TracingChannel<unknown, TraceContext>;

export const clientChannel: Channel = tracingChannel('memcached-ring:client');
export const storeChannel: Channel = tracingChannel('memcached-ring:store');
export const factChannel: PlainChannel = plainChannel('memcached-ring:facts');

/** Runs a call, inside a trace if anybody subscribes. */
export function traced<T>(
  channel: Channel,
  operation: string,
  key: string | undefined,
  run: () => Promise<T>,
): Promise<T> {
  return channel.hasSubscribers ? (channel.tracePromise(run, { operation, key }) as unknown as Promise<T>) : run();
}
