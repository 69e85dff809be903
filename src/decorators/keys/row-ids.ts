// Tells which of the rows that a batch method returned belongs to which of the ids that it was given.
import { spellArguments, spellFields } from './argument-key.js';

/** A value that is `===` for equal ids, also for a `Date`, an `ObjectId` or an id made of several columns. */
export function comparable(id: unknown): unknown {
  if (typeof id === 'string') return JSON.stringify(id);
  if (typeof id !== 'object' || id === null) return id;
  try {
    return spellFields([id]) ?? spellArguments([id], new Map()).text;
  } catch {
    // Its state cannot be read, so it equals only itself.
    return id;
  }
}

/** The row of each id, and whether any row was left over. */
export function matchRows(
  ids: readonly unknown[],
  rows: readonly unknown[],
  idOf: (row: unknown) => unknown,
): { rows: unknown[]; hasStrays: boolean } {
  const places = new Map(ids.map((id, place) => [comparable(id), place]));
  const placesByText = new Map(ids.map((id, place) => [textOf(id), place]));
  placesByText.delete(undefined);
  const matched: unknown[] = ids.map(() => undefined);
  let hasStrays = false;
  for (const row of rows) {
    if (row === undefined || row === null) continue;
    const id = idOf(row);
    const place = places.get(comparable(id)) ?? placesByText.get(textOf(id));
    if (place === undefined || matched[place] !== undefined) hasStrays = true;
    else matched[place] = row;
  }
  return { rows: matched, hasStrays };
}

/** Databases take an id in one type and return it in another: `'7'` from a URL for 7, hex text for an `ObjectId`. */
function textOf(id: unknown): string | undefined {
  if (typeof id === 'string' || typeof id === 'number' || typeof id === 'bigint') return String(id);
  const { toHexString } = (id ?? {}) as { toHexString?: unknown };
  return typeof toHexString === 'function' ? toHexString.call(id) : undefined;
}
