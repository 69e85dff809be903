import { MemcachedError, show } from '../base/errors.js';
import { firstAtLeast } from '../base/search.js';

/** The settings that decide what a server can hold, and how. */
export interface SlabSettings {
  /** `-I` */
  itemSizeMax: number;
  /** `-f`. A server reports it to two decimals, so with a finer factor our slab classes differ from its own. */
  growthFactor: number;
  /** `-n` */
  minChunkData: number;
  /** `-o slab_chunk_max` */
  chunkMax: number;
  /** False under `-C`. */
  cas: boolean;
}

/** Where an item goes in a server's memory. */
export interface ItemSize {
  /** Header, key and value together, in bytes. */
  itemSize: number;
  /** Whether the server takes the item. */
  fits: boolean;
  /** The largest value that the server takes with this key and these flags. */
  maxValueSize: number;
  /** Counted from 1, as in `stats slabs`. */
  slabClass: number;
  /** The size of that class's chunks. An item above the largest is a chain of chunks. */
  chunkSize: number;
  /** Memory that the item takes beyond `itemSize`. */
  wastedBytes: number;
}

export const PAGE_SIZE: number = 1024 * 1024;
export const DEFAULT_SETTINGS: SlabSettings = {
  itemSizeMax: PAGE_SIZE,
  growthFactor: 1.25,
  minChunkData: 48,
  chunkMax: PAGE_SIZE / 2,
  cas: true,
};
/** memcached does not start with a lower `-I`. */
export const SMALLEST_ITEM_LIMIT = 1024;

const HEADER = 48;
const CAS = 8;
const FLAGS = 4;
/** The NUL after the key and the CRLF after the value. */
const TERMINATORS = 3;
/** What each link of a chain spends on its own header. */
const LINK_HEADER = 48;
const MOST_CLASSES = 63;

/** Whether every server takes this item, whatever its settings. */
export function fitsAnyServer(keyBytes: number, valueBytes: number): boolean {
  return HEADER + CAS + FLAGS + TERMINATORS + keyBytes + valueBytes <= SMALLEST_ITEM_LIMIT;
}

/** The memory layout of one 64-bit server. */
export class Slabs {
  readonly settings: SlabSettings;
  /** The chunk size of each class, smallest first. */
  readonly chunkSizes: number[] = [];

  constructor(settings: SlabSettings) {
    this.settings = settings;
    const { growthFactor, minChunkData, chunkMax } = settings;
    let size = HEADER + minChunkData;
    while (this.chunkSizes.length < MOST_CLASSES - 1 && size < chunkMax / growthFactor) {
      size = Math.ceil(size / 8) * 8;
      this.chunkSizes.push(size);
      size = Math.floor(size * growthFactor);
    }
    this.chunkSizes.push(chunkMax);
  }

  maxValueSize(keyBytes: number, flags: number): number {
    return this.settings.itemSizeMax - this.#overhead(keyBytes, flags);
  }

  /** The index in `chunkSizes` of each chunk that an item takes. */
  chunksFor(keyBytes: number, valueBytes: number, flags: number): number[] {
    const overhead = this.#overhead(keyBytes, flags);
    if (overhead + valueBytes <= this.settings.chunkMax) return [this.#classFor(overhead + valueBytes)];
    // The head of a chain holds the key. The value and its CRLF fill the links.
    const chunks = [this.#classFor(overhead - 2 + LINK_HEADER)];
    for (let left = valueBytes + 2; left > 0; left -= this.settings.chunkMax - LINK_HEADER) {
      chunks.push(this.#classFor(left + LINK_HEADER));
    }
    return chunks;
  }

  sizeOf(keyBytes: number, valueBytes: number, flags: number): ItemSize {
    const itemSize = this.#overhead(keyBytes, flags) + valueBytes;
    const index = this.#classFor(itemSize);
    const taken = this.chunksFor(keyBytes, valueBytes, flags).reduce((sum, chunk) => sum + this.chunkSizes[chunk]!, 0);
    return {
      itemSize,
      fits: itemSize <= this.settings.itemSizeMax,
      maxValueSize: this.maxValueSize(keyBytes, flags),
      slabClass: index + 1,
      chunkSize: this.chunkSizes[index]!,
      wastedBytes: taken - itemSize,
    };
  }

  #overhead(keyBytes: number, flags: number): number {
    return HEADER + (this.settings.cas ? CAS : 0) + (flags === 0 ? 0 : FLAGS) + TERMINATORS + keyBytes;
  }

  #classFor(bytes: number): number {
    return Math.min(firstAtLeast(this.chunkSizes, bytes), this.chunkSizes.length - 1);
  }
}

/** Reads the reply to `stats settings`. What it lacks comes from `fallback`. */
export function readSlabSettings(stats: Record<string, string>, fallback: SlabSettings): SlabSettings {
  const above = (least: number, name: string): number | undefined => {
    const value = Number(stats[name]);
    return Number.isFinite(value) && value > least ? value : undefined;
  };
  const itemSizeMax = above(0, 'item_size_max') ?? fallback.itemSizeMax;
  return {
    // memcached's own proxy reports its own -I, which does not limit what it passes on to its backends.
    itemSizeMax: stats.proxy_enabled === 'yes' ? Math.max(itemSizeMax, fallback.itemSizeMax) : itemSizeMax,
    growthFactor: above(1, 'growth_factor') ?? fallback.growthFactor,
    minChunkData: above(0, 'chunk_size') ?? fallback.minChunkData,
    chunkMax: above(LINK_HEADER, 'slab_chunk_max') ?? fallback.chunkMax,
    cas: stats.cas_enabled !== 'no',
  };
}

/** The error for a value above `limit`. */
export function tooLarge(key: string, bytes: number, limit: number, wayOut: string, server?: string): MemcachedError {
  const message = `The value for ${show(key)} has ${bytes} bytes, and the limit is ${limit}. ${wayOut}`;
  return new MemcachedError('VALUE_TOO_LARGE', message, { server });
}
