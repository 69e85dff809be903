import { randomBytes } from 'node:crypto';
import { deflateRawSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { compress, decompress } from '../../src/store/format/compression.js';
import { CHUNKED, COMPRESSED } from '../../src/store/format/entry.js';
import { FORM } from '../../src/values/index.js';
import { proxied } from '../support/faults.js';
import { failureOf, openStore, openTwins, sharedCluster, withCode } from '../support/servers.js';
import { raw } from '../support/wire.js';
import { entryOf, plant, withLength } from '../values/entries.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '10s', ...options });

describe('compression', () => {
  test.each([
    ['repetitive text', 'abc'.repeat(1000), true],
    ['text that only fits compressed', 'abc'.repeat(1_000_000), true],
    ['text under the threshold', 'abc'.repeat(100), false],
    [
      'bytes that shrink too little to change their slab class',
      Buffer.concat([randomBytes(10_000), Buffer.alloc(200)]),
      false,
    ],
  ])('of %s', async (_, value, isKept) => {
    const store = open({ compress: true });
    await store.set('key', value);
    expect(Boolean((await entryOf(store, 'key')).form & COMPRESSED)).toBe(isKept);
    expect(await open({ namespace: store.namespace }).get('key')).toEqual(value);
  });

  test('of a large value, and its undoing, let the event loop turn', async () => {
    const turns = (work) =>
      Promise.race([work.then(() => false), new Promise((resolve) => process.nextTick(resolve, true))]);
    const large = Buffer.alloc(100_000);
    const packed = await compress(large);
    expect(await turns(compress(large))).toBe(true);
    expect(await turns(decompress(packed, Infinity))).toBe(true);
    expect(await turns(compress(Buffer.alloc(2000)))).toBe(false);
  });

  test.each([100, 5_000_000])('stops at a payload that declares %i bytes and holds 5 MB', async (declared) => {
    const store = open({ maxValueSize: 1_000_000 });
    await plant(store, 'key', FORM.text | COMPRESSED, withLength(declared, deflateRawSync(Buffer.alloc(5_000_000))));
    expect(await store.get('key')).toBeUndefined();
  });
});

describe('values above the item limit', () => {
  const options = { maxValueSize: 5_000_000 };

  test('begin where one item ends', async () => {
    const store = open();
    const { message } = await failureOf(store.set('key', Buffer.alloc(2 ** 20)));
    const limit = Number(/limit is (\d+)/.exec(message)[1]);
    expect(await store.set('key', Buffer.alloc(limit))).toBe(true);
    const chunking = open({ namespace: store.namespace, ...options });
    await chunking.set('key', Buffer.alloc(limit + 1));
    expect((await entryOf(store, 'key')).form & CHUNKED).toBe(CHUNKED);
  });

  test('are refused above maxValueSize', async () => {
    await expect(open(options).set('key', Buffer.alloc(5_000_001))).rejects.toMatchObject(
      withCode('VALUE_TOO_LARGE', /raise maxValueSize/),
    );
  });

  test.each([
    ['evicted', (key) => `delete ${key}\r\n`],
    ['changed', (key) => `prepend ${key} 0 0 1\r\nx\r\n`],
  ])('are a miss when a chunk is %s', async (_, command) => {
    const {
      proxies: [proxy],
      servers,
    } = await proxied(cluster.servers);
    const store = open({ ...options, servers });
    await store.set('key', randomBytes(2_500_000));
    await raw(cluster.servers[0], command(/set (\S+#part:\w+:2) /.exec(proxy.wire())[1]));
    expect(await store.get('key')).toBeUndefined();
  });

  test('are never a mix of two writes', async () => {
    const stores = openTwins({ servers: cluster.servers, timeout: '10s', ...options });
    await stores[0].set('key', Buffer.alloc(2_500_000, 0));
    const reads = [];
    const work = async (store, side) => {
      for (let round = 1; round <= 8; round++) {
        const [value] = await Promise.all([
          stores[1 - side].get('key'),
          store.set('key', Buffer.alloc(2_500_000, 2 * round + side)),
        ]);
        if (value) reads.push(value.equals(Buffer.alloc(2_500_000, value[0])));
      }
    };
    await Promise.all(stores.map(work));
    expect(new Set(reads)).toEqual(new Set([true]));
  });
});
