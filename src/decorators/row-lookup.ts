// Finds the rows of one `@CacheableMany` call, in the cache or else with its method.
import type { AdapterHandle } from '../store/index.js';
import type { CachedMethod } from './cached-method.js';
import { guardLoad, type MethodCall } from './method-call.js';
import { resultIn } from './results/recording.js';
import { isRefusal, KeyChanged, reportRefusal } from './uncached.js';

/** One id of a batch. */
export interface RowCall {
  id: unknown;
  /** The call of the single-row method. It is unset if that would run uncached. */
  call: MethodCall | undefined;
  row?: unknown;
}

interface RowSource {
  single: CachedMethod;
  handle: AdapterHandle | undefined;
  /** The name of the batch method, which `load` runs. */
  member: string;
  load(missing: RowCall[]): Promise<unknown[]>;
}

export async function fillRows(rows: RowCall[], source: RowSource): Promise<void> {
  const [cached, uncached] = [rows.filter(({ call }) => call), rows.filter(({ call }) => !call)];
  await Promise.all([
    cached.length > 0 && fillCached(cached, source),
    uncached.length > 0 && fillUncached(uncached, source),
  ]);
}

async function fillUncached(rows: RowCall[], { single, handle, load }: RowSource): Promise<void> {
  const loaded = await load(rows);
  for (const [place, each] of rows.entries()) each.row = single.asIfCached(loaded[place], handle);
}

async function fillCached(rows: RowCall[], source: RowSource): Promise<void> {
  const { handle, method } = rows[0]!.call!.plan;
  const byKey = new Map(rows.map((each) => [each.call!.name, each]));
  let methodError: unknown;
  const loader = (keys: unknown): Promise<unknown[]> => {
    const missing = (keys as string[]).map((key) => byKey.get(key)!);
    const load = (): Promise<unknown[]> =>
      source.load(missing).catch((error: unknown) => {
        methodError = error;
        throw error;
      });
    return guardLoad(
      missing.map(({ call }) => call!),
      load,
    );
  };
  try {
    const keys = rows.map(({ call }) => call!.name);
    const values = await handle.lookUpMany(keys, method.name, () => ({
      loader,
      callFor: (_, place) => rows[place]!.call!,
    }));
    for (const [place, each] of rows.entries()) each.row = resultIn(values[place]);
  } catch (error) {
    if (error === methodError || !(error instanceof KeyChanged || isRefusal(error))) throw error;
    await fillUncached(rows, source);
    if (isRefusal(error)) reportRefusal(handle, method.name, source.member, error);
  }
}
