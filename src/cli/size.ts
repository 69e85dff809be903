import { MemcachedClient } from '../client/client.js';
import { DEFAULT_SETTINGS, type ItemSize, Slabs } from '../limits/slabs.js';
import { headerSize } from '../store/format/entry.js';
import type { Command, Flags } from './command.js';
import {
  CONNECTION_FLAGS,
  connectionFrom,
  keyMapFrom,
  PLACEMENT_FLAGS,
  placementFrom,
  readInput,
  serversFrom,
} from './shared-flags.js';
import { count, table } from './text.js';

export const size: Command = {
  usage: 'KEY FILE',
  summary: "Show whether a file's bytes fit under a key, in which slab class, and with how much waste.",
  flags: {
    servers: {
      value: 'LIST',
      help: "Ask the key's server for its settings. Default: $MEMCACHED_SERVERS, else ask none",
    },
    ...PLACEMENT_FLAGS,
    ...CONNECTION_FLAGS,
  },
  arity: [2, 2],
  async run([key, path], flags) {
    const serverKey = keyMapFrom(flags)(key!);
    const file = readInput(path!);
    const header = flags.namespace || flags.store ? headerSize([]) : 0;
    const asksServer = flags.servers !== undefined || Boolean(process.env.MEMCACHED_SERVERS?.trim());
    const item = asksServer
      ? await askServer(serverKey, Buffer.alloc(header + file.length), flags)
      : new Slabs(DEFAULT_SETTINGS).sizeOf(Buffer.byteLength(serverKey), header + file.length, 0);
    const maxValueSize = item.maxValueSize - header;
    const basis = asksServer ? "its server's settings" : "memcached's default settings";
    const rows = [
      ['value', `${count(file.length)} bytes, of at most ${count(maxValueSize)}`],
      ['item', `${count(item.itemSize)} bytes`],
      ['slab class', `${item.slabClass}, with chunks of ${count(item.chunkSize)} bytes`],
      ['waste', `${count(item.wastedBytes)} bytes`],
    ];
    const text = item.fits
      ? `It fits, by ${basis}.\n${table(rows, '  ')}`
      : `It does not fit, by ${basis}. Raise the server's -I, or give the store maxValueSize.\n${table(rows.slice(0, 2), '  ')}`;
    const figures = item.fits ? item : { itemSize: item.itemSize, fits: false };
    return { text, json: { key, serverKey, valueSize: file.length, ...figures, maxValueSize }, negative: !item.fits };
  },
};

async function askServer(key: string, value: Buffer, flags: Flags): Promise<ItemSize> {
  const client = new MemcachedClient({
    ...connectionFrom(flags),
    servers: serversFrom(flags),
    placement: placementFrom(flags),
  });
  return client.sizeOf(key, value).finally(() => client.close());
}
