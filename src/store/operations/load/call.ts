import { MemcachedError, show } from '../../../base/errors.js';
import type { CallSettings } from '../../options/call-options.js';
import type { EntryKey } from '../../ring/router.js';
import type { BatchLoad } from './batch-load.js';

/** One call of `getOrSet`, or one key of `getOrSetMany`. */
export class LoadCall {
  readonly key: EntryKey;
  /** The application's loader. That of a batch takes the missing keys first. */
  readonly load: (...args: unknown[]) => unknown;
  readonly settings: CallSettings;
  readonly batchLoad: BatchLoad | undefined;
  /** The key's place in the batch. */
  readonly place: number;
  /** Set once the cache has kept the call waiting for a whole `hardTimeout`, until it answers after all. */
  isCacheSilent = false;

  constructor(key: EntryKey, load: LoadCall['load'], settings: CallSettings, batchLoad?: BatchLoad, place = 0) {
    this.key = key;
    this.load = load;
    this.settings = settings;
    this.batchLoad = batchLoad;
    this.place = place;
  }
}

/** A batch holds back its loader while any round trip that it tracks is under way. */
export function tracked<T>({ batchLoad }: LoadCall, roundTrip: Promise<T>): Promise<T> {
  return batchLoad ? batchLoad.track(roundTrip) : roundTrip;
}

export function loadTimeoutError({ key, settings }: LoadCall): MemcachedError {
  const message = `The load of ${show(key.serverKey)} did not end within its hardTimeout of ${settings.hardTimeout} ms.`;
  return new MemcachedError('LOAD_TIMEOUT', `${message} Check the origin, or set staleIfError to serve an old value.`);
}
