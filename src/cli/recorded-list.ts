// Tells an operator which servers the application uses, in flags that can be pasted.
import { PRESETS } from '../placement/presets.js';
import { Ring } from '../placement/ring.js';
import { addressOf, type Server } from '../placement/servers.js';
import type { Strategy } from '../placement/strategies.js';
import { type ListRecord, sampleOf } from '../store/format/server-lists.js';
import { duration } from './text.js';

const NAMED = '{"name":"cache-a:11211","host":"127.0.0.1","port":21211}';

export function describeRecordedList({ servers, sample, since }: ListRecord): string {
  const [preset] = Object.entries(PRESETS).find(([, strategy]) => placesAlike(servers, strategy, sample)) ?? [];
  const placement = preset === 'ketama' ? '' : ` --placement ${preset ?? 'ITS_OWN'}`;
  return (
    'The application has recorded other servers or another placement for this namespace. One of its processes took ' +
    `this up ${duration(Math.max(0, Date.now() - since))} ago:\n\n  --servers ${forShell(spellServers(servers))}${placement}\n\n` +
    `To reach a server under another address, give the list as JSON, and keep that server's name: [${NAMED},…].`
  );
}

function placesAlike(servers: readonly Server[], strategy: Strategy, sample: string | undefined): boolean {
  try {
    return sampleOf(new Ring(servers, strategy)) === sample;
  } catch {
    // Some presets refuse some lists, such as one with weights.
    return false;
  }
}

/** Plain text has no room for names, nor for a path with a space in it. */
function spellServers(servers: readonly Server[]): string {
  const isPlain = (server: Server): boolean =>
    server.name === addressOf(server) && server.weight === 1 && !/[\s,;]/.test(server.name);
  return servers.every(isPlain) ? servers.map(addressOf).join() : JSON.stringify(servers);
}

function forShell(text: string): string {
  return /^[\w.,:/-]+$/.test(text) ? text : `'${text.replaceAll("'", String.raw`'\''`)}'`;
}
