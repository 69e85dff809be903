import type { CallSettings, LoadContext } from '../call-options.js';
import type { EntryKey } from '../entries/location.js';

/** One call of `getOrSet`, or one key of `getOrSetMany`. */
export interface LoadCall {
  key: EntryKey;
  load: (context?: LoadContext) => unknown;
  settings: CallSettings;
  /** The batch that the key is in. It holds back its loader while any round trip that it tracks is under way. */
  batchLoad: { track<T>(roundTrip: Promise<T>): Promise<T> } | undefined;
}

export function tracked<T>({ batchLoad }: LoadCall, roundTrip: Promise<T>): Promise<T> {
  return batchLoad ? batchLoad.track(roundTrip) : roundTrip;
}
