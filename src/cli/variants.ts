// Finds what decorators keep for each scope and version. decorators/keys says how such keys are spelt.
import { VARIANT_MARK } from '../decorators/keys/call-keys.js';
import { handleOf, type MemcachedStore } from '../store/index.js';

const TEXT = String.raw`"(?:[^"\\]|\\.)*"`;
const TOKEN = new RegExp(`${TEXT}|[()]`, 'g');
const ID = `${TEXT}|-?[\\d.]+n?`;
/** The store's scope, and after a slash the decorator's, as far as they are strings or numbers. */
const SCOPES = new RegExp(`^scope:(${ID})?(?:/(${ID}))?(?=/|,version:|$)`);

/** The keys of one call in every scope and version. Only if there may be any does it walk the servers. */
export async function variantsOf(store: MemcachedStore, key: string): Promise<string[]> {
  if (await handleOf(store).isUnknown(`@${key}`)) return [];
  const found: string[] = [];
  for await (const keys of variantKeys(store, (_, rest) => rest === key)) found.push(...keys);
  return found.sort();
}

/** In batches. `scope` is a string or a number, as a shell gives it. */
export function keysInScope(store: MemcachedStore, scope: string): AsyncGenerator<string[], void> {
  const spellings = [JSON.stringify(scope), scope, `${scope}n`];
  return variantKeys(store, (variant) => SCOPES.exec(variant)?.some((each) => spellings.includes(each)) ?? false);
}

async function* variantKeys(
  store: MemcachedStore,
  isWanted: (variant: string, rest: string) => boolean,
): AsyncGenerator<string[], void> {
  for await (const keys of handleOf(store).listKeys(VARIANT_MARK)) yield keys.filter((key) => isWanted(...split(key)));
}

/** A scope may hold brackets, both in its text and around its parts. */
function split(key: string): [variant: string, rest: string] {
  let depth = 0;
  for (const { 0: token, index } of key.matchAll(TOKEN)) {
    if (token === '(') depth++;
    else if (token === ')' && --depth === 0) return [key.slice(VARIANT_MARK.length, index), key.slice(index + 1)];
  }
  return ['', key];
}
