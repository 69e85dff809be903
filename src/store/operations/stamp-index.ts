import type { Call } from '../ring/call.js';

/**
 * Work in progress, by the stamps that its key depends on. An invalidation finds what it affects without looking at the
 * rest, so a burst of them takes linear time. Most work ends before any comes, so it is indexed only when one does.
 */
export class StampIndex<Work extends { readonly call: Call }> {
  readonly #unindexed = new Set<Work>();
  readonly #byStamp = new Map<string, Set<Work>>();

  add(work: Work): void {
    this.#unindexed.add(work);
  }

  delete(work: Work): void {
    if (this.#unindexed.delete(work)) return;
    for (const stampKey of stampKeysOf(work.call)) {
      const all = this.#byStamp.get(stampKey);
      if (all?.delete(work) && all.size === 0) this.#byStamp.delete(stampKey);
    }
  }

  /** Removes the work that depends on any of these stamps, and returns it. */
  take(stampKeys: readonly string[]): Work[] {
    for (const work of this.#unindexed) {
      for (const stampKey of stampKeysOf(work.call)) {
        this.#byStamp.set(stampKey, (this.#byStamp.get(stampKey) ?? new Set<Work>()).add(work));
      }
    }
    this.#unindexed.clear();
    return stampKeys.flatMap((stampKey) => {
      const affected = [...(this.#byStamp.get(stampKey) ?? [])];
      for (const work of affected) this.delete(work);
      return affected;
    });
  }
}

function stampKeysOf({ space, tagKeys }: Call): string[] {
  return [space.stampKey, ...tagKeys];
}
