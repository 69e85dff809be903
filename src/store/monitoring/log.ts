import type { EventEmitter } from 'node:events';
import { performance } from 'node:perf_hooks';
import type { StoreEvents } from './facts.js';
import { isOutage } from './reporter.js';

/** A framework's logger. */
export interface Log {
  error(message: string, error: Error): void;
  info(message: string): void;
}

/** One outage fails thousands of calls with the same words. */
const REPEAT_AFTER = 60_000;
const MOST_MESSAGES = 100;

/** Sends a store's events to a log, without repeats. `report` logs another error in the same way. */
export function logEvents(store: EventEmitter<StoreEvents>, log: Log): { report(error: Error): void; stop(): void } {
  const recent = new Set<string>();
  /** The store itself warns of the application's mistakes, once and with the method's name. Keyv passes them on too. */
  const warnedOf = new WeakSet<Error>();
  let since = performance.now();
  const report = (error: Error): void => {
    if (performance.now() - since > REPEAT_AFTER) forget();
    if (warnedOf.has(error) || recent.has(error.message) || recent.size >= MOST_MESSAGES) return;
    recent.add(error.message);
    log.error(error.message, error);
  };
  const forget = (): void => {
    recent.clear();
    since = performance.now();
  };
  const onError = (error: Error): unknown => (isOutage(error) ? report(error) : warnedOf.add(error));
  const onDown = ({ error }: { error: Error }): void => report(error);
  const onUp = ({ server }: { server: string }): void => {
    forget();
    log.info(`${server}: The server is back.`);
  };
  store.prependListener('error', onError).on('nodeDown', onDown).on('nodeUp', onUp);
  return { report, stop: () => void store.off('error', onError).off('nodeDown', onDown).off('nodeUp', onUp) };
}
