import { MemcachedError, show } from '../../../base/errors.js';
import type { CallSettings, LoadContext } from '../../options/call-options.js';
import type { EntryKey } from '../../ring/router.js';

/** One call of `getOrSet`, or one key of `getOrSetMany`. */
export class LoadCall {
  readonly key: EntryKey;
  readonly load: (context?: LoadContext) => unknown;
  readonly settings: CallSettings;
  /** The batch that the key is in. It holds back its loader while any round trip that it tracks is under way. */
  readonly batchLoad: { track<T>(roundTrip: Promise<T>): Promise<T> } | undefined;

  constructor(key: EntryKey, load: LoadCall['load'], settings: CallSettings, batchLoad?: LoadCall['batchLoad']) {
    this.key = key;
    this.load = load;
    this.settings = settings;
    this.batchLoad = batchLoad;
  }
}

export function tracked<T>({ batchLoad }: LoadCall, roundTrip: Promise<T>): Promise<T> {
  return batchLoad ? batchLoad.track(roundTrip) : roundTrip;
}

export function loadTimeoutError({ key, settings }: LoadCall): MemcachedError {
  const message = `The load of ${show(key.serverKey)} did not end within its hardTimeout of ${settings.hardTimeout} ms.`;
  return new MemcachedError('LOAD_TIMEOUT', `${message} Check the origin, or set staleIfError to serve an old value.`);
}
