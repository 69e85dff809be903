// Two ways to keep what a process remembers from growing without end.

/** Options for an `LRUCache` of so many items. Its own option `max` would reserve the memory for all of them at once. */
export function atMost(items: number): { maxSize: number; sizeCalculation(): number } {
  return { maxSize: items, sizeCalculation: () => 1 };
}

/** Call this after adding an item. */
export function dropOldest(all: Map<string, unknown> | Set<string>, most: number): void {
  if (all.size > most) all.delete(all.keys().next().value!);
}
