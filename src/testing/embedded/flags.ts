import { parseArgs } from 'node:util';
import { invalid, MemcachedError, messageOf } from '../../base/errors.js';
import { integer } from '../../base/options.js';
import { DEFAULT_SETTINGS, PAGE_SIZE, type SlabSettings } from '../../limits/slabs.js';

export interface EmbeddedSettings extends SlabSettings {
  memoryLimit: number;
  evictions: boolean;
}

const FLAGS = {
  'memory-limit': { type: 'string', short: 'm' },
  'disable-evictions': { type: 'boolean', short: 'M' },
  'max-item-size': { type: 'string', short: 'I' },
  'slab-growth-factor': { type: 'string', short: 'f' },
  'slab-min-size': { type: 'string', short: 'n' },
  'disable-cas': { type: 'boolean', short: 'C' },
} as const;

/** Reads the flags of memcached that the embedded server models. */
export function readFlags(args: readonly string[]): EmbeddedSettings {
  const flags = parse(args);
  const memoryLimit = integer(1)(Number(flags['memory-limit'] ?? 64), '-m') * PAGE_SIZE;
  const growthFactor = Number(flags['slab-growth-factor'] ?? DEFAULT_SETTINGS.growthFactor);
  if (!(growthFactor > 1)) throw invalid('-f', 'a number above 1', flags['slab-growth-factor']);
  return {
    ...DEFAULT_SETTINGS,
    itemSizeMax: integer(DEFAULT_SETTINGS.chunkMax)(toBytes(flags['max-item-size'] ?? '1m'), '-I, in bytes,'),
    growthFactor,
    minChunkData: integer(1)(Number(flags['slab-min-size'] ?? DEFAULT_SETTINGS.minChunkData), '-n'),
    cas: !flags['disable-cas'],
    memoryLimit,
    evictions: !flags['disable-evictions'],
  };
}

function parse(args: readonly string[]): ReturnType<typeof parseArgs<{ options: typeof FLAGS }>>['values'] {
  try {
    return parseArgs({ args: [...args], options: FLAGS }).values;
  } catch (cause) {
    const message = `The embedded server knows only -m, -M, -I, -f, -n and -C. ${messageOf(cause)}`;
    throw new MemcachedError('INVALID_ARGUMENT', message, { cause });
  }
}

function toBytes(size: string): number {
  const [, digits, unit = ''] = /^(\d+)([km])?$/i.exec(size) ?? [];
  return Number(digits) * ({ k: 1024, m: PAGE_SIZE }[unit.toLowerCase()] ?? 1);
}
