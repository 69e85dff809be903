import { writeFileSync } from 'node:fs';
import { MemcachedError, messageOf } from '../base/errors.js';
import { createRing, type Placement } from '../placement/ring.js';
import { addressOf, parseServers, type Server } from '../placement/servers.js';
import type { Command, Flags } from './command.js';
import { readKeyFile } from './key-file.js';
import { drawRings } from './ring-svg.js';
import { keyMapFrom, numberFrom, PLACEMENT_FLAGS, placementFrom, readInput, serversFrom } from './shared-flags.js';
import { bar, count, percent, table } from './text.js';

/** What a change of servers does under one placement. All figures are shares of the keys. */
interface Outcome {
  placement: string;
  moved: number;
  servers: { server: string; before: number; after: number }[];
}

export const plan: Command = {
  usage: '--from LIST --to LIST',
  summary: 'Show how many keys a change of servers moves, and the load before and after. Connects to nothing.',
  flags: {
    from: { value: 'LIST', help: 'The servers now. Default: $MEMCACHED_SERVERS, else 127.0.0.1:11211' },
    to: { value: 'LIST', help: 'The servers after the change' },
    keys: { value: 'FILE', help: 'Use these keys, one on each line, in UTF-8 or UTF-16; - is standard input' },
    count: { value: 'N', help: 'How many keys to generate without --keys. Default: 100000' },
    svg: { value: 'FILE', help: 'Draw the ring before and after' },
    ...PLACEMENT_FLAGS,
  },
  arity: [0, 0],
  async run(_, flags) {
    if (flags.to === undefined) throw new MemcachedError('INVALID_ARGUMENT', 'Give the new servers with --to LIST.');
    const from = flags.from === undefined ? serversFrom({}) : parseServers(flags.from, '--from');
    const to = parseServers(flags.to, '--to');
    const keys = keysFrom(flags);
    const placements = new Map<string, Placement>([
      [String(flags.placement ?? 'ketama'), placementFrom(flags)],
      ['ketama', 'ketama'],
      ['modulo', { strategy: 'modulo' }],
    ]);
    const outcomes = Array.from(placements, ([name, placement]) => compare(name, placement, from, to, keys));
    if (flags.svg !== undefined) save(String(flags.svg), drawRings(from, to, placementFrom(flags)));
    const heading = `${count(keys.length)} keys, from ${from.length} to ${to.length} servers`;
    return {
      text: [heading, ...outcomes.map(describe)].join('\n\n'),
      json: { keys: keys.length, placements: outcomes },
    };
  },
};

function keysFrom(flags: Flags): string[] {
  const toServerKey = keyMapFrom(flags);
  if (flags.keys !== undefined) return readKeyFile(readInput(String(flags.keys)), String(flags.keys), toServerKey);
  return Array.from({ length: numberFrom(flags, 'count', 1, 10_000_000) ?? 100_000 }, (_, at) =>
    toServerKey(`key:${at}`),
  );
}

function compare(name: string, placement: Placement, from: Server[], to: Server[], keys: string[]): Outcome {
  const [old, next] = [createRing(from, { placement }), createRing(to, { placement })];
  const loads = new Map([...from, ...to].map((server) => [addressOf(server), { before: 0, after: 0 }]));
  let moved = 0;
  for (const key of keys) {
    const source = loads.get(addressOf(old.locate(key)))!;
    const destination = loads.get(addressOf(next.locate(key)))!;
    source.before++;
    destination.after++;
    if (source !== destination) moved++;
  }
  const servers = Array.from(loads, ([server, { before, after }]) => ({
    server,
    before: before / keys.length,
    after: after / keys.length,
  }));
  return { placement: name, moved: moved / keys.length, servers };
}

function describe({ placement, moved, servers }: Outcome): string {
  const heaviest = Math.max(...servers.flatMap(({ before, after }) => [before, after]));
  const cells = (share: number): string[] => [bar(share / heaviest), percent(share)];
  const rows = servers.map(({ server, before, after }) => [server, ...cells(before), ...cells(after)]);
  return `${placement}: ${percent(moved)} of keys move\n${table([['server', 'before', '', 'after', ''], ...rows], '  ')}`;
}

function save(path: string, content: string): void {
  try {
    writeFileSync(path, content);
  } catch (cause) {
    throw new MemcachedError('INVALID_ARGUMENT', `Cannot write ${path}: ${messageOf(cause)}`, { cause });
  }
}
