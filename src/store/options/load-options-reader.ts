import { type CallSettings, type Defaults, readLoadOptions } from './call-options.js';

/** A program that computes its TTLs has a new one for each call, so only this many are remembered. */
const MOST_TTLS = 100;

/**
 * Reads the options of `getOrSet`, which would be much of the work of a hit in memory. The commonest are read only
 * once: a TTL alone, and the frozen object that a cached method passes each time.
 */
export class LoadOptionsReader {
  readonly #defaults: Defaults;
  readonly #byTtl = new Map<unknown, CallSettings>();
  readonly #byObject = new WeakMap<object, CallSettings>();

  constructor(defaults: Defaults) {
    this.#defaults = defaults;
  }

  read(options: unknown): CallSettings {
    const ttl = hasOnlyTtl(options) ? options.ttl : options;
    const isTtl = typeof ttl !== 'object' && typeof ttl !== 'function';
    const known = isTtl ? this.#byTtl.get(ttl) : this.#byObject.get(options as object);
    if (known) return known;
    const settings = readLoadOptions(options, this.#defaults, 'getOrSet');
    if (isTtl && this.#byTtl.size < MOST_TTLS) this.#byTtl.set(ttl, settings);
    if (settings.method !== undefined && Object.isFrozen(options)) this.#byObject.set(options as object, settings);
    return settings;
  }
}

function hasOnlyTtl(options: unknown): options is { ttl: unknown } {
  if (typeof options !== 'object') return false;
  let hasTtl = false;
  for (const name in options) {
    if (name !== 'ttl' || !Object.hasOwn(options, name)) return false;
    hasTtl = true;
  }
  return hasTtl;
}
