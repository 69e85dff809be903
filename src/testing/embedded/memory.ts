import { PAGE_SIZE, Slabs } from '../../limits/slabs.js';
import type { EmbeddedSettings } from './flags.js';

/** Keys have one character per byte. */
export interface Item {
  key: string;
  value: Buffer;
  flags: number;
  /** In Unix seconds; `Infinity` is never. */
  expiresAt: number;
  cas: number;
}

/** The pages and items of one chunk size. */
export class SlabClass {
  readonly chunkSize: number;
  readonly chunksPerPage: number;
  /** Least recently used first. */
  readonly items: Set<Item> = new Set();
  pages = 0;
  usedChunks = 0;
  evicted = 0;
  outOfMemory = 0;

  constructor(chunkSize: number) {
    this.chunkSize = chunkSize;
    this.chunksPerPage = Math.floor(PAGE_SIZE / chunkSize);
  }

  get freeChunks(): number {
    return this.pages * this.chunksPerPage - this.usedChunks;
  }
}

/** memcached's memory: pages cut into chunks, which stay with their class, and eviction within a class. */
export class Memory {
  readonly settings: EmbeddedSettings;
  readonly slabs: Slabs;
  readonly classes: SlabClass[];
  /** The time in Unix seconds. */
  readonly now: () => number;
  readonly #items = new Map<string, Item>();
  #pages = 0;
  #lastCas = 0;
  #flushAt = Infinity;

  constructor(settings: EmbeddedSettings, clock: () => number) {
    this.settings = settings;
    this.slabs = new Slabs(settings);
    this.classes = this.slabs.chunkSizes.map((size) => new SlabClass(size));
    this.now = () => Math.floor(clock() / 1000);
  }

  /** The live item, which becomes the most recently used of its class. */
  find(key: string): Item | undefined {
    this.#flushIfDue();
    const item = this.#items.get(key);
    if (!item) return undefined;
    if (item.expiresAt <= this.now()) return void this.remove(item);
    const { items } = this.#homeOf(item);
    items.delete(item);
    items.add(item);
    return item;
  }

  /** All live items. None counts as used. */
  list(): Item[] {
    this.#flushIfDue();
    const now = this.now();
    return [...this.#items.values()].filter(({ expiresAt }) => expiresAt > now);
  }

  /** Stores an item in place of any with its key. False if there is no memory for it. */
  store(fields: Omit<Item, 'cas'>): boolean {
    this.#flushIfDue();
    const item = { ...fields, cas: this.nextCas() };
    const taken: SlabClass[] = [];
    for (const slabClass of this.#chunksOf(item)) {
      if (!this.#makeRoom(slabClass, this.#homeOf(item))) {
        for (const undone of taken) undone.usedChunks--;
        return false;
      }
      slabClass.usedChunks++;
      taken.push(slabClass);
    }
    const old = this.#items.get(item.key);
    if (old) this.remove(old);
    this.#items.set(item.key, item);
    this.#homeOf(item).items.add(item);
    return true;
  }

  remove(item: Item): void {
    this.#items.delete(item.key);
    this.#homeOf(item).items.delete(item);
    for (const slabClass of this.#chunksOf(item)) slabClass.usedChunks--;
  }

  /** Drops, at `time`, all that is stored by then. */
  flush(time: number): void {
    this.#flushAt = time;
    this.#flushIfDue();
  }

  nextCas(): number {
    return this.settings.cas ? ++this.#lastCas : 0;
  }

  sizeOf({ key, value, flags }: Item): number {
    return this.slabs.sizeOf(key.length, value.length, flags).itemSize;
  }

  #flushIfDue(): void {
    if (this.#flushAt > this.now()) return;
    this.#flushAt = Infinity;
    for (const item of this.#items.values()) this.remove(item);
  }

  /** A chained item is listed with the largest class, so that is where room for its other chunks may come from. */
  #makeRoom(slabClass: SlabClass, home: SlabClass): boolean {
    while (slabClass.freeChunks === 0) {
      // As in memcached, a class gets its first page even beyond the limit.
      if (slabClass.pages === 0 || (this.#pages + 1) * PAGE_SIZE <= this.settings.memoryLimit) {
        slabClass.pages++;
        this.#pages++;
      } else if (!this.#dropOldest(slabClass) && !this.#dropOldest(home)) {
        slabClass.outOfMemory++;
        return false;
      }
    }
    return true;
  }

  #dropOldest(slabClass: SlabClass): boolean {
    const [oldest] = slabClass.items;
    if (!oldest) return false;
    if (oldest.expiresAt > this.now()) {
      if (!this.settings.evictions) return false;
      slabClass.evicted++;
    }
    this.remove(oldest);
    return true;
  }

  #chunksOf({ key, value, flags }: Item): SlabClass[] {
    return this.slabs.chunksFor(key.length, value.length, flags).map((index) => this.classes[index]!);
  }

  #homeOf({ key, value, flags }: Item): SlabClass {
    return this.classes[this.slabs.sizeOf(key.length, value.length, flags).slabClass - 1]!;
  }
}
