import { PAGE_SIZE } from '../../limits/slabs.js';
import type { Memory, SlabClass } from './memory.js';

/** The release of memcached whose replies the embedded server is tested against. */
export const VERSION = '1.6.18-embedded';

export interface Traffic {
  startedAt: number;
  connections: number;
  gets: number;
  hits: number;
  sets: number;
  stored: number;
}

type Stats = Record<string, string | number>;

/** The reply to `stats <group>`, or `undefined` for a group that is not modelled. */
export function statsOf(group: string | undefined, memory: Memory, traffic: Traffic): Stats | undefined {
  if (group === undefined) return general(memory, traffic);
  if (group === 'settings') return settings(memory);
  if (group === 'slabs') return slabs(memory);
  return group === 'items' ? items(memory) : undefined;
}

function general(memory: Memory, traffic: Traffic): Stats {
  return {
    pid: process.pid,
    uptime: memory.now() - traffic.startedAt,
    time: memory.now(),
    version: VERSION,
    pointer_size: 64,
    curr_connections: traffic.connections,
    cmd_get: traffic.gets,
    cmd_set: traffic.sets,
    get_hits: traffic.hits,
    get_misses: traffic.gets - traffic.hits,
    limit_maxbytes: memory.settings.memoryLimit,
    bytes: total(memory, (slabClass) => requested(memory, slabClass)),
    curr_items: total(memory, (slabClass) => slabClass.items.size),
    total_items: traffic.stored,
    evictions: total(memory, (slabClass) => slabClass.evicted),
  };
}

function settings({ settings: given }: Memory): Stats {
  return {
    maxbytes: given.memoryLimit,
    evictions: given.evictions ? 'on' : 'off',
    growth_factor: given.growthFactor.toFixed(2),
    chunk_size: given.minChunkData,
    cas_enabled: given.cas ? 'yes' : 'no',
    item_size_max: given.itemSizeMax,
    slab_chunk_max: given.chunkMax,
  };
}

function slabs(memory: Memory): Stats {
  const perClass = byClass(memory, '', ({ chunkSize, chunksPerPage, pages, usedChunks, freeChunks }) =>
    pages === 0
      ? {}
      : {
          chunk_size: chunkSize,
          chunks_per_page: chunksPerPage,
          total_pages: pages,
          total_chunks: pages * chunksPerPage,
          used_chunks: usedChunks,
          free_chunks: freeChunks,
        },
  );
  return {
    ...perClass,
    active_slabs: total(memory, ({ pages }) => Math.sign(pages)),
    total_malloced: total(memory, ({ pages }) => pages * PAGE_SIZE),
  };
}

function items(memory: Memory): Stats {
  return byClass(memory, 'items:', (slabClass) =>
    slabClass.items.size === 0
      ? {}
      : {
          number: slabClass.items.size,
          mem_requested: requested(memory, slabClass),
          evicted: slabClass.evicted,
          outofmemory: slabClass.outOfMemory,
        },
  );
}

function byClass(memory: Memory, prefix: string, describe: (slabClass: SlabClass) => Partial<Stats>): Stats {
  const rows = memory.classes.flatMap((slabClass, index) =>
    Object.entries(describe(slabClass)).map(([name, value]) => [`${prefix}${index + 1}:${name}`, value]),
  );
  return Object.fromEntries(rows);
}

function requested(memory: Memory, slabClass: SlabClass): number {
  return [...slabClass.items].reduce((sum, item) => sum + memory.sizeOf(item), 0);
}

function total(memory: Memory, measure: (slabClass: SlabClass) => number): number {
  return memory.classes.reduce((sum, slabClass) => sum + measure(slabClass), 0);
}
