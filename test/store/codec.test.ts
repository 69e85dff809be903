import { randomBytes } from 'node:crypto';
import { inspect } from 'node:util';
import { deserialize, serialize } from 'node:v8';
import { deflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { compress, decompress } from '../../src/store/format/compression.js';
import { CHUNKED, COMPRESSED, decodeEntry, encodeEntry, FORM } from '../../src/store/format/entry.js';
import { ValueCodec } from '../../src/values/codec.js';
import { proxied } from '../support/faults.js';
import { captureWarnings, failureOf, openStore, openTwins, sharedCluster, withCode } from '../support/servers.js';
import { raw } from '../support/wire.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '10s', ...options });
const entryOf = async (store, key) => decodeEntry(await store.client.getBuffer(store.serverKey(key)));

/** Puts other content in a sound entry, as a faulty writer might. */
async function plant(store, key, form, payload) {
  await store.set(key, 'sound');
  await store.client.set(store.serverKey(key), encodeEntry({ ...(await entryOf(store, key)), form, payload }));
}

function withLength(length, bytes) {
  const head = Buffer.alloc(4);
  head.writeUInt32LE(length);
  return Buffer.concat([head, bytes]);
}

class User {
  name = 'Ada';
  friends = [];
  greet() {
    return `Hello, ${this.name}`;
  }
}

describe('a hit equals a miss', () => {
  const cycle = { name: 'loop' };
  cycle.self = cycle;
  const values = [
    ...[0, -0, NaN, Infinity, 123, '123', '', '\ud800', '\ufeffx', false, null, 2n ** 70n, new Date(5), /a/gi, cycle],
    ...[Buffer.from([0, 255]), new Uint8Array([1, 2]), new Float64Array([1.5]), new URL('https://example.com/a')],
    new Map([[{ id: 1 }, new Set([1n])]]),
    { at: new Date(5), bytes: [Buffer.from('nested')], missing: undefined, list: [1, undefined] },
    { type: 'Buffer', data: [1] },
    JSON.parse('{"__proto__": {"admin": true}}'),
  ];

  test.each(values.map((value) => [value]))('for %o, with and without tags', async (value) => {
    const store = open();
    await Promise.all([store.set('plain', value), store.getOrSet('tagged', () => value, { tags: ['t'] })]);
    expect(await store.getMany(['plain', 'tagged'])).toStrictEqual([value, value]);
  });

  test('for a view, without the rest of the buffer under it', async () => {
    const [store, bytes] = [open(), new TextEncoder().encode('SECRETSECRETmine').buffer];
    const views = [new Float32Array(bytes, 12, 1), new DataView(bytes, 12, 4)];
    await store.set('views', views);
    const hit = await store.get('views');
    expect(hit.map((view) => [view.constructor, Buffer.from(view.buffer).toString()])).toEqual([
      [Float32Array, 'mine'],
      [DataView, 'mine'],
    ]);
  });

  test.each([
    [Object.assign([1], { total: 9 })],
    [{ match: /(?<year>\d+)/.exec('2026') }],
    [Object.assign(new Map(), { total: 9 })],
  ])('or set refuses, as for the extra fields of %o', async (value) => {
    await expect(open().set('key', value)).rejects.toMatchObject(withCode('CODEC', /fields of its own/));
  });

  test.each([Error, Float32Array, URLSearchParams])('or classes refuses, as for a subclass of %o', (Base) => {
    expect(() => open({ classes: [class Own extends Base {}] })).toThrow(/built-in type/);
  });

  test('for any mix of built-in types', () => {
    const codec = new ValueCodec(new Map(), undefined);
    const anything = fc.anything({
      withBigInt: true,
      withDate: true,
      withMap: true,
      withSet: true,
      withTypedArray: true,
      withSparseArray: true,
      withNullPrototype: true,
      withUnicodeString: true,
    });
    const holds = (value) => {
      fc.pre(!fc.stringify(value).includes('"__proto__"'));
      expect(fc.stringify(codec.decode(codec.encode(value)))).toBe(fc.stringify(value));
    };
    fc.assert(fc.property(anything, holds), { numRuns: 1000 });
  });

  test('for instances of listed classes', async () => {
    const store = open({ classes: [User] });
    const user = new User();
    user.friends.push(new User(), user);
    await store.set('user', user);
    const hit = await store.get('user');
    expect(hit).toStrictEqual(user);
    expect([hit.friends[0].greet(), hit.friends[1] === hit]).toEqual(['Hello, Ada', true]);
  });

  test('when the caller changes the value after the call', async () => {
    const store = open();
    const value = { count: 1 };
    const stored = store.set('key', value);
    value.count = 2;
    await stored;
    expect(await store.get('key')).toEqual({ count: 1 });
  });
});

describe('an instance of an unlisted class', () => {
  test.each([new User(), { deep: [new Map([[1, new User()]])] }, new (class Admin extends User {})(), new Error('x')])(
    'is refused by set: %o',
    async (value) => {
      await expect(open().set('key', value)).rejects.toMatchObject(
        withCode('CODEC', /instance of ((User|Admin).*classes|Error.*codec)/),
      );
    },
  );

  test('is returned uncached by getOrSet, which warns once', async () => {
    const [store, warnings, load] = [open(), captureWarnings(), vi.fn(() => new User())];
    for (const _ of [1, 2]) expect(await store.getOrSet('key', load)).toBeInstanceOf(User);
    expect(load).toHaveBeenCalledTimes(2);
    expect(warnings).toEqual([expect.stringContaining('classes: [User]')]);
  });

  test('is a miss for a process that does not list it', async () => {
    captureWarnings();
    const writer = open({ classes: [User] });
    await writer.set('key', new User());
    expect(await open({ namespace: writer.namespace }).get('key')).toBeUndefined();
  });
});

test('no error quotes the value', async () => {
  const error = await failureOf(open().set('key', { password: 'hunter2', run() {} }));
  expect(inspect(error, { depth: 9 })).not.toContain('hunter2');
});

test.each([
  [FORM.json, Buffer.from('{"broken')],
  ...[
    '[{"__proto__":1},{"polluted":2},true]',
    '[["null","__proto__",1],{"polluted":2},true]',
    '[["Function",1],"globalThis.polluted=1"]',
    '[["constructor",1],1]',
  ].map((text) => [FORM.rich, withLength(text.length, Buffer.from(text))]),
])('a payload of form %i that is broken or hostile is a miss, and changes nothing: %s', async (form, payload) => {
  captureWarnings();
  const store = open();
  await plant(store, 'key', form, payload);
  expect([await store.get('key'), {}.polluted, globalThis.polluted]).toEqual([undefined, undefined, undefined]);
  expect(store.errors).toMatchObject([{ code: 'CODEC' }]);
});

test("a codec of one's own replaces the built-in one, and neither reads the other's entries", async () => {
  const store = open({ codec: { encode: serialize, decode: deserialize } });
  const builtIn = open({ namespace: store.namespace });
  await Promise.all([store.set('own', new RangeError('x')), builtIn.set('built-in', 1)]);
  expect(await store.getMany(['own', 'built-in'])).toEqual([new RangeError('x'), undefined]);
  expect(await builtIn.get('own')).toBeUndefined();
});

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
    expect([await turns(compress(large)), await turns(decompress(packed, Infinity))]).toEqual([true, true]);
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
