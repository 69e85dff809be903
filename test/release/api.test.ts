import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { scratchFolder } from '../support/processes.js';
import { findBreaks } from './api-breaks.js';
import { makeReport } from './api-report.js';
import { buildRelease, CURRENT, RELEASED, REPORT_FILE } from './released.js';

const report = () => readFileSync(REPORT_FILE, 'utf8');

test('the committed report is that of the released commit', () => {
  expect(report(), 'After a release, run "npm run release:report"').toBe(makeReport(RELEASED));
});

test("today's declarations serve every program that was written against the report", async () => {
  expect(await findBreaks(report(), CURRENT)).toEqual({});
});

test('without the history, the check fails and says how to get it', () => {
  expect(() => buildRelease(scratchFolder())).toThrow('git fetch --unshallow');
});

/** The breaks of a copy of the release, in whose declarations each `[before, after]` has been replaced. */
async function breaksAfter(edits) {
  const root = resolve('test/release/dist/edited');
  rmSync(root, { recursive: true, force: true });
  for (const part of ['package.json', 'dist']) cpSync(join(RELEASED, part), join(root, part), { recursive: true });
  const unused = new Set(edits);
  for (const file of readdirSync(root, { recursive: true }).filter((name) => name.endsWith('.d.ts'))) {
    let text = readFileSync(join(root, file), 'utf8');
    for (const edit of edits) {
      const edited = text.replaceAll(...edit);
      if (edited !== text) unused.delete(edit);
      text = edited;
    }
    writeFileSync(join(root, file), text);
  }
  if (unused.size > 0) throw new Error(`The release has no ${[...unused].map(([before]) => before).join(', no ')}`);
  return findBreaks(report(), root);
}

describe('the check of declarations', () => {
  const BREAKS = [
    ['a removed function', '. evictAll', 'evict, evictAll }', 'evict }'],
    ['a removed type', '. Ping', ', type Ping }', ' }'],
    ['a name removed from one entry point', './nest CacheTTL', ', CacheTTL }', ' }'],
    ['a class that became a type', './nest MemcachedHealthIndicator', '{ MemcachedHealth', '{ type MemcachedHealth'],
    ['a removed method', '. MemcachedClient.flushAll', 'flushAll()', 'flush()'],
    ['a removed method of the store', '. MemcachedStore.disconnect', 'disconnect(', 'hangUp('],
    ['a removed static method', './nest CacheModule.register', /static register<.*/g, 'static register(): void;'],
    ['a removed error code', '. ErrorCode', " | 'OVERLOADED'", ''],
    ['a removed option', '. ClientOptions', 'poolSize?: number;', ''],
    ['a removed option of a decorator', '. CacheableOptions', 'name?: string;', ''],
    ['a removed field of an option', '. StoreOptions', 'threshold?: number;', 'level?: number;'],
    ['a removed option of a class codec', '. ObjectCodec', 'test(value: any): unknown;', ''],
    ['a removed option of a method', '. MemcachedClient.getMany', 'partial?: boolean;', 'some?: boolean;'],
    ['an option that became required', './testing ClusterOptions', 'nodes?: number;', 'nodes: number;'],
    ['a narrower parameter', '. MemcachedClient.cas', 'cas: bigint | string', 'cas: bigint'],
    [
      'a removed parameter',
      '. MemcachedClient.incr',
      'incr(key: string, delta?: bigint | number)',
      'incr(key: string)',
    ],
    ['a new required parameter', '. MemcachedClient.touch', 'touch(key: string,', 'touch(key: string, at: Date,'],
    ['a changed constructor', '. new MemcachedClient', '(options?: ClientOptions)', '(options: ClientOptions)'],
    ['a wider result', '. MemcachedStore.serverKey', 'serverKey(key: string): string', '$& | undefined'],
    ['a changed field of a result', '. Item', 'cas: bigint;', 'cas: bigint | number;'],
    ['a removed event', '. MemcachedEvents', 'nodeUp:', 'serverUp:'],
    ['a removed event of the store', '. StoreEvents', 'notStored: [', 'skipped: ['],
    ['a new case in an event', '. LookupEvent', "'miss' | 'uncached'", "$& | 'other'"],
    ['a removed decoration of Fastify', 'FastifyInstance', 'memcachedStores:', 'stores:'],
  ];
  let breaks: object;
  beforeAll(async () => {
    breaks = await breaksAfter(BREAKS.map(([, , ...edit]) => edit));
  });

  test.each(BREAKS)('catches %s, in %s', (_, label) => {
    expect(Object.keys(breaks)).toContain(label);
  });

  test('lets additions and internal renames pass', async () => {
    const compatible = [
      [" | 'OVERLOADED'", "$& | 'NEW_CODE'"],
      ['poolSize?: number;', 'poolSize?: number | "auto"; newOption?: boolean;'],
      ['flushAll()', 'newMethod(): void; flushAll(delay?: number)'],
      ['serverKey(key: string)', 'newMethod(): void; $&'],
      ['cas: bigint;', '$& newField: number;'],
      ['nodeUp:', 'newEvent: []; $&'],
      ['export declare function createRing', 'export declare function newFunction(): void;\n$&'],
      [/\bDecoratorDefaults\b/g, 'DecoratorSettings'],
      ['isFallback: boolean;', '$& newField: number;'],
      ['reason: string | undefined;', '$& newField: number;'],
      ['notStored: [', 'newStoreEvent: []; $&'],
      [/\bCommonOptions\b/g, 'SharedOptions'],
    ];
    expect(await breaksAfter(compatible)).toEqual({});
  });
});
