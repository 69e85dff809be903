import { MemcachedError, show } from '../../../base/errors.js';
import type { Keyspace } from '../../format/keyspace.js';
import type { CallSettings } from '../../options/call-options.js';
import { Call } from '../../ring/call.js';
import type { BatchLoad } from './batch-load.js';
import type { Deadline } from './deadline.js';
import type { Surroundings } from './surroundings.js';

/** One call of `getOrSet`, or one key of `getOrSetMany`. A decorator's calls are of a subclass. */
export class LoadCall extends Call {
  readonly settings: CallSettings;
  /** Its batch, with the key's place in it. */
  batchLoad: BatchLoad | undefined = undefined;
  place = 0;
  /** Made when the call first has to wait. */
  deadline: Deadline | undefined = undefined;
  /** Set once the caller has a stale value. Its load may go on. */
  isAnswered = false;
  /** Set if it was made inside a load or a writing method. */
  surroundings: Surroundings | undefined = undefined;
  readonly #loader: Loader | undefined;

  constructor(space: Keyspace, name: string, settings: CallSettings, tagKeys: readonly string[], loader?: Loader) {
    super(space, name);
    this.settings = settings;
    this.#loader = loader;
    this.tagKeys = tagKeys;
    this.usesMemory = settings.memory;
    this.producer = settings.method ?? loader;
  }

  /** Runs the application's loader. */
  load(...context: unknown[]): unknown {
    return Reflect.apply(this.#loader!, undefined, context);
  }

  /** Hears of each cached call that its loader makes. */
  onInnerCall(_inner: LoadCall): void {}

  /** What the caller gets for a value that was found at once. */
  onHit(value: unknown): unknown {
    return value;
  }

  /** What the caller gets in any other case, given the outcome. */
  otherwise(outcome: Promise<unknown>): Promise<unknown> {
    return outcome;
  }
}

export type Loader = (...args: unknown[]) => unknown;

/** A batch holds back its loader while any round trip that it tracks is under way. */
export function tracked<T>({ batchLoad }: LoadCall, roundTrip: Promise<T>): Promise<T> {
  return batchLoad ? batchLoad.track(roundTrip) : roundTrip;
}

export function loadTimeoutError({ serverKey, settings }: LoadCall): MemcachedError {
  const message = `The load of ${show(serverKey)} did not end within its hardTimeout of ${settings.hardTimeout} ms.`;
  return new MemcachedError('LOAD_TIMEOUT', `${message} Check the origin, or set staleIfError to serve an old value.`);
}
