import type { MemcachedError } from '../base/errors.js';
import { MemcachedClient } from '../client/client.js';
import type { ClientOptions } from '../client/options.js';
import { addressOf, type Server } from '../placement/servers.js';
import type { Command } from './command.js';
import { CONNECTION_FLAGS, connectionFrom, SERVERS_FLAG, serversFrom } from './shared-flags.js';
import { bytes, count, percent, table } from './text.js';

type Stats = Record<string, string>;

interface SlabStatus {
  slabClass: number;
  chunkSize: number;
  pages: number;
  items: number;
  evictions: number;
  /** The memory of its used chunks that holds no item. `null` if items above the largest chunk blur the figure. */
  wastedBytes: number | null;
}

/** What a proxy will not say is absent. */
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
    // Before the pings, which count as misses.
    const stats = await Promise.all([ask(), ask('slabs'), ask('items')]).catch((error: MemcachedError) => error);
    // The first one pays for the connection.
    await client.ping();
    const ping = (await client.ping())[address]!;
    if (!ping.up) return { server: address, up: false, error: ping.error.message };
    const reached = { server: address, up: true, latencyMs: ping.latency };
    return Array.isArray(stats)
      ? { ...reached, ...interpret(...stats) }
      : { ...reached, error: `No statistics. ${stats.message}` };
  } finally {
    await client.close();
  }
}

function interpret(general: Stats, slabs: Stats, items: Stats): Partial<NodeStatus> {
  const reads = Number(general.get_hits) + Number(general.get_misses);
  const classes = Object.keys(slabs).flatMap((name) => /^(\d+):chunk_size$/.exec(name)?.[1] ?? []);
  return {
    version: general.version,
    hitRate: reads > 0 ? Number(general.get_hits) / reads : null,
    items: Number(general.curr_items),
    usedBytes: Number(general.bytes),
    limitBytes: Number(general.limit_maxbytes),
    evictions: Number(general.evictions),
    slabs: classes.map((id) => {
      const ofItems = (name: string): number => Number(items[`items:${id}:${name}`] ?? 0);
      const chunkSize = Number(slabs[`${id}:chunk_size`]);
      const wasted = ofItems('number') * chunkSize - ofItems('mem_requested');
      const isExact = wasted >= 0 && ofItems('number') === Number(slabs[`${id}:used_chunks`]);
      return {
        slabClass: Number(id),
        chunkSize,
        pages: Number(slabs[`${id}:total_pages`]),
        items: ofItems('number'),
        evictions: ofItems('evicted'),
        wastedBytes: isExact ? wasted : null,
      };
    }),
  };
}

function summarise(node: NodeStatus): string[] {
  const cell = (figure: number | null | undefined, format: (figure: number) => string): string =>
    typeof figure === 'number' ? format(figure) : '-';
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
    ...[slabClass, chunkSize, pages, items, evictions].map(count),
    ...(wastedBytes === null ? ['-', '-'] : [bytes(wastedBytes), percent(wastedBytes / (items * chunkSize || 1))]),
  ]);
  const heading = ['class', 'chunk', 'pages', 'items', 'evictions', 'waste', 'share'];
  return rows.length === 0 ? [] : [`Slab classes of ${server}\n${table([heading, ...rows], '  ')}`];
}
