import { messageOf } from '../base/errors.js';
import { MemcachedClient } from '../client/client.js';
import type { ClientOptions } from '../client/options.js';
import { addressOf, type Server } from '../placement/servers.js';
import type { Command } from './command.js';
import { CONNECTION_FLAGS, connectionFrom, inTermsOfFlags, SERVERS_FLAG, serversFrom } from './shared-flags.js';
import { bytes, count, percent, table } from './text.js';

type Stats = Record<string, string>;

interface SlabStatus {
  slabClass: number;
  chunkSize: number;
  pages: number;
  items: number;
  /** `null` if the server refuses `stats items`. */
  evictions: number | null;
  /** The memory of its used chunks that holds no item. `null` if unknown, or if items above the largest chunk blur it. */
  wastedBytes: number | null;
}

/** A figure is absent if the server does not report it, as proxies and managed services often do not. */
interface NodeStatus {
  server: string;
  up: boolean;
  error?: string;
  latencyMs?: number;
  version?: string;
  hitRate?: number | null;
  items?: number;
  usedBytes?: number;
  limitBytes?: number;
  evictions?: number;
  slabs?: SlabStatus[];
}

export const status: Command = {
  usage: '',
  summary: "Show each server's reachability, latency, hit rate, memory, evictions and slab classes.",
  flags: { ...SERVERS_FLAG, ...CONNECTION_FLAGS },
  arity: [0, 0],
  async run(_, flags) {
    const nodes = await Promise.all(serversFrom(flags).map((server) => examine(server, connectionFrom(flags))));
    const heading = ['server', 'state', 'latency', 'hit rate', 'items', 'memory', 'limit', 'evictions'];
    const sections = [table([heading, ...nodes.map(summarise)]), ...nodes.flatMap(detail)];
    return { text: sections.join('\n\n'), json: nodes, negative: nodes.some((node) => !node.up) };
  },
};

async function examine(server: Server, options: ClientOptions): Promise<NodeStatus> {
  const address = addressOf(server);
  const client = new MemcachedClient({ ...options, servers: [server] });
  const ask = async (group?: 'slabs' | 'items'): Promise<Stats> => (await client.stats(group))[address]!;
  try {
    // The statistics are read first, because the pings would count as misses.
    const [totals, slabs, items] = await Promise.allSettled([ask(), ask('slabs'), ask('items')]);
    // The first ping includes the time to connect, so the second gives the latency.
    await client.ping();
    const ping = (await client.ping())[address]!;
    if (!ping.up) return { server: address, up: false, error: inTermsOfFlags(ping.error.message) };
    const reached = { server: address, up: true, latencyMs: ping.latency };
    if (totals.status === 'rejected') {
      return { ...reached, error: `No statistics. ${inTermsOfFlags(messageOf(totals.reason))}` };
    }
    const itemStats = items.status === 'fulfilled' ? items.value : undefined;
    const classes = slabs.status === 'fulfilled' ? readSlabClasses(slabs.value, itemStats) : undefined;
    return { ...reached, ...readTotals(totals.value), slabs: classes };
  } finally {
    await client.close();
  }
}

/** `undefined` if the server does not report that figure. */
function figure(stats: Stats | undefined, name: string): number | undefined {
  const value = Number(stats?.[name]);
  return Number.isFinite(value) ? value : undefined;
}

function readTotals(stats: Stats): Partial<NodeStatus> {
  const hits = figure(stats, 'get_hits') ?? NaN;
  const reads = hits + (figure(stats, 'get_misses') ?? NaN);
  return {
    version: stats.version,
    hitRate: reads > 0 ? hits / reads : null,
    items: figure(stats, 'curr_items'),
    usedBytes: figure(stats, 'bytes'),
    limitBytes: figure(stats, 'limit_maxbytes'),
    evictions: figure(stats, 'evictions'),
  };
}

function readSlabClasses(slabs: Stats, items: Stats | undefined): SlabStatus[] {
  const classes = Object.keys(slabs).flatMap((name) => /^(\d+):chunk_size$/.exec(name)?.[1] ?? []);
  return classes.map((id) => {
    const ofSlabs = (name: string): number | undefined => figure(slabs, `${id}:${name}`);
    const ofItems = (name: string): number | undefined => figure(items, `items:${id}:${name}`);
    const chunkSize = ofSlabs('chunk_size') ?? 0;
    const usedChunks = ofSlabs('used_chunks') ?? 0;
    // `stats items` leaves out a class that holds no item.
    const itemCount = items ? (ofItems('number') ?? 0) : usedChunks;
    // memcached 1.5 reports this figure with the slabs, and 1.6 with the items.
    const requested = itemCount === 0 ? 0 : (ofItems('mem_requested') ?? ofSlabs('mem_requested') ?? NaN);
    const wasted = itemCount * chunkSize - requested;
    return {
      slabClass: Number(id),
      chunkSize,
      pages: ofSlabs('total_pages') ?? 0,
      items: itemCount,
      evictions: items ? (ofItems('evicted') ?? 0) : null,
      wastedBytes: wasted >= 0 && itemCount === usedChunks ? wasted : null,
    };
  });
}

function cell(value: number | null | undefined, format: (value: number) => string): string {
  return typeof value === 'number' ? format(value) : '-';
}

function summarise(node: NodeStatus): string[] {
  return [
    node.server,
    node.up ? 'up' : 'down',
    cell(node.latencyMs, (latency) => `${latency.toFixed(2)} ms`),
    cell(node.hitRate, percent),
    cell(node.items, count),
    cell(node.usedBytes, bytes),
    cell(node.limitBytes, bytes),
    cell(node.evictions, count),
  ];
}

function detail({ server, error, slabs = [] }: NodeStatus): string[] {
  if (error) return [error];
  const rows = slabs.map(({ slabClass, chunkSize, pages, items, evictions, wastedBytes }) => [
    ...[slabClass, chunkSize, pages, items, evictions].map((value) => cell(value, count)),
    ...(wastedBytes === null ? ['-', '-'] : [bytes(wastedBytes), percent(wastedBytes / (items * chunkSize || 1))]),
  ]);
  const heading = ['class', 'chunk', 'pages', 'items', 'evictions', 'waste', 'share'];
  return rows.length === 0 ? [] : [`Slab classes of ${server}\n${table([heading, ...rows], '  ')}`];
}
