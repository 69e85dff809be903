import { inspect as format } from 'node:util';
import { handleOf, type Inspection, type MemcachedStore } from '../store/index.js';
import { type Description, describeBody } from '../values/index.js';
import type { Command, Flags, Report } from './command.js';
import { toJsonData } from './json-data.js';
import { quote } from './terminal.js';
import { bytes, duration, table } from './text.js';
import { variantsOf } from './variants.js';
import { STORE_FLAGS, withStore } from './with-store.js';

const STATES: Record<Inspection['state'], string> = {
  valid: 'valid',
  stale: 'stale: past its TTL, and kept for calls that accept that',
  loading: 'loading: a process holds the lease, and has stored no value yet',
  absent: 'absent: never stored, deleted, evicted, or expired and dropped',
  expired: 'expired',
  invalidated: 'invalidated: by a tag, by clear(), through a call that it depends on, or by a change of servers',
  unreadable: "unreadable: damaged, missing a chunk, or not a store's entry",
};
const MOST_VARIANTS = 20;
const IN_FULL = { depth: null, maxArrayLength: null, maxStringLength: null, customInspect: false };

export const inspect: Command = {
  usage: 'KEY',
  summary: "Show a key's server, whether its entry is valid, and its age, TTL, size, tags, dependencies and classes.",
  flags: { value: { help: 'Also print the data' }, ...STORE_FLAGS },
  arity: [1, 1],
  run: ([key], flags) =>
    withStore('read', flags, async (store) => {
      const own = await inspectOne(store, key!, flags);
      // A decorator with a scope or a version keeps each caller's entry under a longer key.
      const keys = own.negative ? await variantsOf(store, key!) : [];
      if (keys.length === 0) return own;
      const reports = await Promise.all(keys.slice(0, MOST_VARIANTS).map((each) => inspectOne(store, each, flags)));
      const texts = reports.map(({ text }) => text);
      if (keys.length > reports.length)
        texts.push(`… and ${keys.length - reports.length} more. List them with: keys '@for('`);
      return {
        text: texts.join('\n\n'),
        json: { ...(own.json as object), variantCount: keys.length, variants: reports.map(({ json }) => json) },
        negative: reports.every(({ negative }) => negative),
      };
    }),
};

async function inspectOne(store: MemcachedStore, key: string, flags: Flags): Promise<Report> {
  const { body, ...found } = await handleOf(store).inspect(key);
  const description = body && describe(body);
  const state = body && !description ? 'unreadable' : found.state;
  const { server, serverKey, ageMs, ttlMs, size, tags, tables, invalidatedBy, dependsOn = [] } = found;
  const classes = description?.classes;
  const rows = [
    ['key', quote(key)],
    ['server key', quote(serverKey)],
    ['server', server],
    ['state', invalidatedBy ? `invalidated: by a write to the table ${quote(invalidatedBy)}` : STATES[state]],
    ['age', ageMs === undefined ? '' : duration(ageMs)],
    ['TTL', ttlMs === undefined ? '' : describeTtl(ttlMs)],
    ['size', size === undefined ? '' : bytes(size)],
    ['tags', tags?.map(quote).join(', ') ?? ''],
    ['tables', tables?.map(quote).join(', ') ?? ''],
    ...describeDependencies(dependsOn).map((line, at) => [at === 0 ? 'depends on' : '', line]),
    ['classes', classes?.map(quote).join(', ') ?? ''],
  ];
  const shown = flags.value ? description : undefined;
  const summary = table(rows.filter(([, cell]) => cell !== ''));
  return {
    text: shown && !flags.json ? `${summary}\n\n${format(shown.data, IN_FULL)}` : summary,
    json: {
      key,
      ...found,
      valid: state === 'valid',
      state,
      classes,
      value: shown && flags.json ? toJsonData(shown.data) : undefined,
    },
    negative: state !== 'valid',
  };
}

/** `undefined` for a payload that cannot be decoded. */
function describe(body: NonNullable<Inspection['body']>): Description | undefined {
  try {
    return describeBody(body);
  } catch {
    return undefined;
  }
}

/** The same stamp may have been read on several servers. */
function describeDependencies(dependsOn: NonNullable<Inspection['dependsOn']>): string[] {
  const lines = dependsOn.map(({ namespace, tag }) =>
    tag === undefined ? `namespace ${quote(namespace)}` : `tag ${quote(tag)}${namespace && ` in ${quote(namespace)}`}`,
  );
  return [...new Set(lines)].sort();
}

function describeTtl(ttlMs: number): string {
  if (ttlMs === Infinity) return 'none';
  return ttlMs > 0 ? `${duration(ttlMs)} left` : `ended ${duration(-ttlMs)} ago`;
}
