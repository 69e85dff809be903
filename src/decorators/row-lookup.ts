import type { MemcachedStore } from '../store/index.js';
import type { CachedMethod, Slot } from './cached-method.js';
import { type CachedCall, guardLoad } from './guard-load.js';
import { resultIn } from './results/recording.js';
import { isRefusal, KeyChanged, reportRefusal } from './uncached.js';

/** One id of a batch, as a call of the single-row method. */
export interface RowCall {
  id: unknown;
  args: unknown[];
  /** Absent if that call would run uncached. */
  slot?: Slot;
  row?: unknown;
}

/** Finds the rows of one `@CacheableMany` call, in the cache or else with `load`. */
export class RowLookup {
  readonly #single: CachedMethod;
  readonly #instance: object;
  readonly #member: string;
  readonly #load: (missing: RowCall[]) => Promise<unknown[]>;

  constructor(
    single: CachedMethod,
    instance: object,
    member: string,
    load: (missing: RowCall[]) => Promise<unknown[]>,
  ) {
    this.#single = single;
    this.#instance = instance;
    this.#member = member;
    this.#load = load;
  }

  async fill(calls: RowCall[], store: MemcachedStore | undefined): Promise<void> {
    const cached = calls.filter((call): call is RowCall & CachedCall => call.slot !== undefined);
    const uncached = calls.filter(({ slot }) => !slot);
    await Promise.all([
      store && cached.length > 0 && this.#fillCached(cached, store),
      this.#fillUncached(uncached, store),
    ]);
  }

  async #fillUncached(calls: RowCall[], store: MemcachedStore | undefined): Promise<void> {
    if (calls.length === 0) return;
    const rows = await this.#load(calls);
    for (const [place, call] of calls.entries()) call.row = this.#single.asIfCached(rows[place], store);
  }

  async #fillCached(calls: (RowCall & CachedCall)[], store: MemcachedStore): Promise<void> {
    const byKey = new Map(calls.map((call) => [call.slot.key, call]));
    let methodError: unknown;
    const load = (keys: string[]): Promise<unknown[]> => {
      const missing = keys.map((key) => byKey.get(key)!);
      return guardLoad(this.#single, store, this.#instance, missing, () =>
        this.#load(missing).catch((error: unknown) => {
          methodError = error;
          throw error;
        }),
      );
    };
    // The calls' options differ in their tags at most.
    const { options } = calls[0]!.slot;
    const isShared = calls.every(({ slot }) => slot.options === options);
    const tags = (key: string): readonly string[] => byKey.get(key)!.slot.options.tags;
    try {
      const keys = calls.map(({ slot }) => slot.key);
      const values = await store.getOrSetMany(keys, load, isShared ? options : { ...options, tags });
      for (const [place, call] of calls.entries()) call.row = resultIn(values[place]);
    } catch (error) {
      if (error === methodError || !(error instanceof KeyChanged || isRefusal(error))) throw error;
      await this.#fillUncached(calls, store);
      if (isRefusal(error)) reportRefusal(store, this.#single.nameFor(this.#instance), this.#member, error);
    }
  }
}
