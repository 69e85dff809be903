import { createRing } from '../placement/ring.js';
import { addressOf } from '../placement/servers.js';
import type { Command } from './command.js';
import { keyMapFrom, PLACEMENT_FLAGS, placementFrom, SERVERS_FLAG, serversFrom } from './shared-flags.js';
import { quote } from './terminal.js';
import { table } from './text.js';

export const where: Command = {
  usage: 'KEY…',
  summary: 'Show which server holds each key. Connects to nothing.',
  flags: { ...SERVERS_FLAG, ...PLACEMENT_FLAGS },
  arity: [1, Infinity],
  async run(keys, flags) {
    const ring = createRing(serversFrom(flags), { placement: placementFrom(flags) });
    const toServerKey = keyMapFrom(flags);
    const places = keys.map((key) => {
      const serverKey = toServerKey(key);
      return { key, serverKey, server: addressOf(ring.locate(serverKey)) };
    });
    return { text: table(places.map(({ serverKey, server }) => [quote(serverKey), server])), json: places };
  },
};
