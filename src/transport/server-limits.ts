import { performance } from 'node:perf_hooks';
import type { MemcachedError } from '../base/errors.js';
import { DEFAULT_SETTINGS, readSlabSettings, type SlabSettings, Slabs } from '../limits/slabs.js';

/** What a server can hold, as far as we know. */
export interface Limits {
  slabs: Slabs;
  /** Set if the server did not answer. `slabs` is then a guess, so a value above it fails with this error instead. */
  doubt: MemcachedError | undefined;
}

/** Resolves with the reply to `stats settings`, or `undefined` if the server will not say. */
type Ask = () => Promise<Record<string, string> | undefined>;

/** How long the fallback stands in, in milliseconds, before the server is asked again. */
const AFTER_REFUSAL = 60_000;
const AFTER_SILENCE = 1000;

/** Learns a server's slab settings when they first matter, and again after it may have restarted. */
export class ServerLimits {
  readonly #ask: Ask;
  readonly #fallback: SlabSettings;
  #limits: Limits | undefined;
  #validUntil = 0;
  #learning: Promise<Limits> | undefined;

  constructor(ask: Ask, maxItemSize: number) {
    this.#ask = ask;
    this.#fallback = { ...DEFAULT_SETTINGS, itemSizeMax: maxItemSize };
  }

  get known(): Limits | undefined {
    return this.#validUntil === Infinity || performance.now() < this.#validUntil ? this.#limits : undefined;
  }

  /** The largest item that the server last said it holds. */
  get itemSizeMax(): number {
    return (this.#limits?.slabs.settings ?? this.#fallback).itemSizeMax;
  }

  /** Never rejects. */
  learn(): Promise<Limits> {
    const { known } = this;
    if (known) return Promise.resolve(known);
    this.#learning ??= this.#ask().then(
      (stats) =>
        stats
          ? this.#remember(readSlabSettings(stats, this.#fallback), Infinity)
          : this.#remember(this.#fallback, AFTER_REFUSAL),
      (doubt: MemcachedError) => this.#remember(this.#fallback, AFTER_SILENCE, doubt),
    );
    return this.#learning;
  }

  forget(): void {
    this.#validUntil = 0;
  }

  #remember(settings: SlabSettings, life: number, doubt?: MemcachedError): Limits {
    this.#learning = undefined;
    this.#validUntil = performance.now() + life;
    this.#limits = { slabs: new Slabs(settings), doubt };
    return this.#limits;
  }
}
