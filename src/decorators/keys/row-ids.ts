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
  /** Puts each row in the place of its id, and gives those that found no free place. */
  const placeAll = (candidates: readonly unknown[], placeOf: (id: unknown) => number | undefined): unknown[] =>
    candidates.filter((row) => {
      const place = placeOf(idOf(row));
      if (place === undefined || matched[place] !== undefined) return true;
      matched[place] = row;
      return false;
    });
  // The rows that equal an id go first, so that one that only resembles it cannot take its place.
  const present = rows.filter((row) => row !== undefined && row !== null);
  const inexact = placeAll(present, (id) => places.get(comparable(id)));
  const strays = placeAll(inexact, (id) => (places.has(comparable(id)) ? undefined : placesByText.get(textOf(id))));
  return { rows: matched, hasStrays: strays.length > 0 };
}

/**
 * Databases take an id in one form and return it in another: `'7'` from a URL for 7, hex text for an `ObjectId`, a UUID
 * in capitals for one in small letters. This text is the same for both, and serves for a row that equals no id.
 */
function textOf(id: unknown): string | undefined {
  if (typeof id === 'string' || typeof id === 'number' || typeof id === 'bigint') return String(id).toLowerCase();
  const { toHexString } = (id ?? {}) as { toHexString?: unknown };
  return typeof toHexString === 'function' ? toHexString.call(id) : undefined;
}
