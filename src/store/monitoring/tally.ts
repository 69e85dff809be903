import type { LookupEvent } from './facts.js';

/** What a store and its namespaces have done since they were made. */
export interface Counters {
  /** Reads that found a value, stale ones included. */
  hits: number;
  /** Hits that were past their TTL. */
  staleHits: number;
  misses: number;
  /** Runs of a loader. */
  loads: number;
  /** Failures that were reported and not thrown. */
  errors: number;
  /** By decorated method or cached route, such as `Users.find`. */
  methods: Record<string, MethodCounters>;
  /** How often each reason was given for a miss, an uncached call or a result that was not stored. */
  reasons: Record<string, number>;
  /** By table, once any has been counted. `*` stands for all of them. */
  tables?: Record<string, TableCounters>;
}

interface TableCounters {
  /** How often this process's writes have invalidated it. */
  invalidations: number;
  /** Reads that missed because some process had written to the table. */
  misses: number;
}

export interface MethodCounters {
  hits: number;
  misses: number;
  uncached: number;
  loads: number;
  notStored: number;
}

/** A program may make classes without end. Further methods are counted together. */
const MOST_METHODS = 500;
const MOST_TABLES = 5000;
const OTHER = '_OTHER';

const zero = (): MethodCounters => ({ hits: 0, misses: 0, uncached: 0, loads: 0, notStored: 0 });

/** Counts facts. It takes their fields one by one, so that nothing is allocated while nobody listens. */
export class Tally {
  errors = 0;
  #staleHits = 0;
  /** The counts of the calls that belong to no method. */
  readonly #direct = zero();
  readonly #methods = new Map<string, MethodCounters>();
  readonly #reasons = new Map<string, number>();
  readonly #tables = new Map<string, TableCounters>();

  get counters(): Counters {
    const sum = (name: keyof MethodCounters): number =>
      [...this.#methods.values()].reduce((total, counts) => total + counts[name], this.#direct[name]);
    return {
      hits: sum('hits'),
      staleHits: this.#staleHits,
      misses: sum('misses'),
      loads: sum('loads'),
      errors: this.errors,
      methods: Object.fromEntries(Array.from(this.#methods, ([method, counts]) => [method, { ...counts }])),
      reasons: Object.fromEntries(this.#reasons),
      ...(this.#tables.size > 0 && { tables: structuredClone(Object.fromEntries(this.#tables)) }),
    };
  }

  lookup(method: string | undefined, result: LookupEvent['result'], isFallback: boolean): void {
    if (result === 'stale') this.#staleHits++;
    if (result === 'miss') this.of(method).misses++;
    else if (result === 'uncached') this.of(method).uncached++;
    else if (!isFallback) this.of(method).hits++;
  }

  reason(reason: string): void {
    this.#reasons.set(reason, (this.#reasons.get(reason) ?? 0) + 1);
  }

  ofTable(table: string): TableCounters {
    const name = this.#tables.has(table) || this.#tables.size < MOST_TABLES ? table : OTHER;
    if (!this.#tables.has(name)) this.#tables.set(name, { invalidations: 0, misses: 0 });
    return this.#tables.get(name)!;
  }

  of(method: string | undefined): MethodCounters {
    if (method === undefined) return this.#direct;
    const known = this.#methods.get(method);
    if (known) return known;
    if (this.#methods.size >= MOST_METHODS && method !== OTHER) return this.of(OTHER);
    const counts = zero();
    this.#methods.set(method, counts);
    return counts;
  }
}
