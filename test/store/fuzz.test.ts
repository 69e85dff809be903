// Damaged and hostile bytes in all that the store reads: entries, compressed payloads, chunks, stamps and journals.
// Set FUZZ_RUNS for a long run, and SEED for another one.
import { crc32 } from 'node:zlib';
import { beforeEach, describe, expect, test } from 'vitest';
import { memcachedRing } from '../../src/index.js';
import { isKey } from '../../src/limits/key.js';
import { compress, decompress } from '../../src/store/format/compression.js';
import { decodeEntry, encodeEntry } from '../../src/store/format/entry.js';
import { guardKeyOf, journalKey } from '../../src/store/format/keyspace.js';
import { SEED, seeded } from '../support/random.js';
import {
  captureWarnings,
  chunkMaxFlag,
  keyOn,
  numbered,
  openStore,
  sharedCluster,
  unique,
} from '../support/servers.js';
import { raw, rawValue } from '../support/wire.js';

const RUNS = Number(process.env.FUZZ_RUNS ?? 2000);
/** A run on a real server takes several round trips. */
const SERVER_RUNS = Math.ceil(RUNS / 20);
const MAX_VALUE_SIZE = 64 * 1024;
/** The magic byte, the version and the checksum. */
const CHECKED_FROM = 6;
const MANIFEST_BYTES = 18;

/** Bytes that mean something as a count, a time, a token or a separator, which blind changes would seldom find. */
const TOKENS = [
  ...['00', 'ff', 'ffff', '00000000', 'ffffffff', 'ffffff7f', '00000100', '41', '81', 'c1', 'c3'],
  ...['000000000000f07f', '000000000000f0ff', '000000000000f87f', 'ffffffffffffef7f'],
]
  .map((hex) => Buffer.from(hex, 'hex'))
  .concat(
    [' ', '\n', '\r\n', '-', '.', 'e9', '0x', '#tag:', '#stamp', 'k'.repeat(251)].map((text) => Buffer.from(text)),
  );

function mutatedOnce(bytes, random) {
  const below = (limit) => Math.floor(random() * limit);
  // Counts and lengths come first, so small offsets are the likelier ones.
  const at = below(random() < 0.5 ? bytes.length : Math.min(bytes.length, 64));
  const splice = (cut, added) => Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + cut)]);
  const token = random.pick(TOKENS);
  return random.pick([
    () => splice(1, Buffer.of(below(256))),
    () => splice(1, Buffer.of(bytes[at] ^ (1 << below(8)))),
    () => splice(token.length, token),
    () => splice(token.length, token),
    () => splice(0, token),
    () => splice(1 + below(8), Buffer.alloc(0)),
    () => bytes.subarray(0, at),
  ])();
}

function noise(random) {
  const piece = () => (random() < 0.3 ? random.pick(TOKENS) : Buffer.of(random() * 256));
  return Buffer.concat(Array.from({ length: random() * 80 }, piece));
}

/** Other bytes than these: mostly a few changes away, and sometimes noise. */
function damaged(bytes, random) {
  let result = random() < 0.1 ? noise(random) : bytes;
  while (result.equals(bytes) || random() < 0.3) result = mutatedOnce(result, random);
  return result;
}

/** Gives bytes the start and the checksum of an entry, as only a faulty or hostile writer would. */
function sealed(bytes) {
  const entry = Buffer.concat([Buffer.of(0xc1, 1, 0, 0, 0, 0), bytes.subarray(CHECKED_FROM)]);
  entry.writeUInt32LE(crc32(entry.subarray(CHECKED_FROM)), 2);
  return entry;
}

const describeInput = (bytes) => `seed ${SEED}, bytes ${bytes.toString('hex')}`;

describe('decodeEntry', () => {
  const samples = [[], ['app#tag:a'], ['app#tag:é😀', `app#tag:${'t'.repeat(240)}`, '@#stand-in']].map((keys) =>
    encodeEntry({
      ...{ form: 1, payload: Buffer.from('a value'), id: 7, namespaceToken: 8 },
      ...{ writtenAt: 1000, freshUntil: 2000, keepUntil: Infinity, leaseUntil: 0 },
      stamps: keys.map((key, at) => ({ key, token: at + 1 })),
      dependencies: keys.length > 1 ? ['@#on::app#lists', 'app#stamp'].map((key) => ({ key, token: 9 })) : [],
    }),
  );

  test('takes no damaged bytes for an entry', () => {
    const random = seeded(SEED);
    for (let run = 0; run < RUNS; run++) {
      const bytes = damaged(random.pick(samples), random);
      expect(decodeEntry(bytes), describeInput(bytes)).toBeUndefined();
    }
  });

  test('finds only sound keys, and nothing beyond the bytes, if the checksum is repaired', () => {
    const random = seeded(SEED);
    let decoded = 0;
    for (let run = 0; run < RUNS; run++) {
      const bytes = sealed(damaged(random.pick(samples), random));
      const entry = decodeEntry(bytes);
      if (!entry) continue;
      decoded++;
      const keys = entry.stamps.map(({ key }) => key);
      expect(keys.filter(isKey), describeInput(bytes)).toEqual(keys);
      expect(keys.join('').length + entry.payload.length, describeInput(bytes)).toBeLessThan(bytes.length);
      expect(decodeEntry(encodeEntry(entry)), describeInput(bytes)).toEqual(entry);
    }
    expect(decoded).toBeGreaterThan(RUNS / 10);
  });
});

describe('decompress', () => {
  test('gives nothing, or no more than the bytes declare and the limit allows', async () => {
    const random = seeded(SEED);
    const payloads = [Buffer.from(numbered(50).join()), Buffer.alloc(40_000, 'ab'), Buffer.alloc(50 * MAX_VALUE_SIZE)];
    const samples = await Promise.all(payloads.map(compress));
    let inflated = 0;
    for (let run = 0; run < RUNS; run++) {
      const bytes = damaged(random.pick(samples), random);
      const payload = await decompress(bytes, MAX_VALUE_SIZE);
      if (!payload) continue;
      inflated++;
      expect(payload.length, describeInput(bytes)).toBeLessThanOrEqual(Math.min(bytes.readUInt32LE(0), MAX_VALUE_SIZE));
    }
    expect(inflated).toBeGreaterThan(0);
  });

  test.each([0, 1, 1000, MAX_VALUE_SIZE])('stops a large payload that declares %i bytes', async (length) => {
    const bomb = await compress(Buffer.alloc(50 * MAX_VALUE_SIZE));
    bomb.writeUInt32LE(length);
    expect(await decompress(bomb, MAX_VALUE_SIZE)).toBeUndefined();
  });
});

describe('on a real server', () => {
  const cluster = sharedCluster({ nodes: 2, args: ['-I', '8k', '-o', chunkMaxFlag(4)] });
  const SETTINGS = { compress: true, maxValueSize: MAX_VALUE_SIZE, loadTimeout: 5, timeout: '10s' };
  const TAGGED = { tags: ['a', 'b'] };
  const scramble = seeded('text');
  const CHUNKED = Array.from({ length: 2000 }, () => scramble().toString(36).slice(2)).join();
  const VALUES = ['text', { id: 1, at: new Date(5), rows: [1, 2] }, 'compressed '.repeat(500), CHUNKED];

  // A value that cannot be decoded is warned of.
  beforeEach(() => void captureWarnings());

  function open() {
    const [server] = cluster.servers;
    const namespace = unique();
    return { server, namespace, store: openStore({ servers: [server], namespace, ...SETTINGS }), random: seeded(SEED) };
  }

  async function plant(server, key, bytes, { flags = 0 } = {}) {
    const reply = await raw(server, `set ${key} ${flags} 0 ${bytes.length}\r\n${bytes.toString('latin1')}\r\n`);
    expect(reply).toBe('STORED\r\n');
  }

  /** Replaces an item by what `change` makes of its bytes, and describes the result. */
  async function tamper(server, key, change, options = undefined) {
    const bytes = change(await rawValue(server, key));
    await plant(server, key, bytes, options);
    return describeInput(bytes);
  }

  test('a damaged entry is a miss, and a load replaces it', async () => {
    const { server, store, random } = open();
    for (let run = 0; run < SERVER_RUNS; run++) {
      await store.set('key', random.pick(VALUES), TAGGED);
      const input = await tamper(server, store.serverKey('key'), (bytes) => damaged(bytes, random));
      expect(await store.get('key'), input).toBeUndefined();
      expect(await store.getOrSet('key', () => run), input).toBe(run);
      expect(await store.get('key'), input).toBe(run);
    }
  });

  test('a damaged entry with a repaired checksum fails no call, and can be deleted', async () => {
    const { server, store, random } = open();
    for (let run = 0; run < SERVER_RUNS; run++) {
      await store.set('key', random.pick(VALUES), TAGGED);
      const input = await tamper(server, store.serverKey('key'), (bytes) => sealed(damaged(bytes, random)));
      await store.getMany(['key']);
      const options = random.pick([{}, TAGGED, { ttl: '1m', staleIfError: '1m', retryAfter: '1s' }]);
      expect(await store.getOrSet('key', () => run, options), input).toBeDefined();
      await store.delete('key');
      expect(await store.get('key'), input).toBeUndefined();
    }
    expect(store.errors.filter(({ code }) => code !== 'CODEC')).toEqual([]);
  });

  test('a damaged manifest with a repaired checksum is a miss or the whole value, at a bounded cost', async () => {
    const { server, store, random } = open();
    const countGets = async () => Number(/cmd_get (\d+)/.exec(await raw(server, 'stats\r\n'))[1]);
    await store.set('key', CHUNKED);
    const entry = decodeEntry(await rawValue(server, store.serverKey('key')));
    expect(entry.payload).toHaveLength(MANIFEST_BYTES);
    for (let run = 0; run < SERVER_RUNS; run++) {
      const payload = damaged(entry.payload, random);
      await plant(server, store.serverKey('key'), encodeEntry({ ...entry, payload }));
      const getsBefore = await countGets();
      expect([undefined, CHUNKED], describeInput(payload)).toContain(await store.get('key'));
      expect((await countGets()) - getsBefore, describeInput(payload)).toBeLessThan(MAX_VALUE_SIZE / 256);
    }
  });

  test('a damaged chunk is a miss', async () => {
    const { server, namespace, store, random } = open();
    for (let run = 0; run < SERVER_RUNS; run++) {
      await store.set('key', CHUNKED);
      const { payload: manifest } = decodeEntry(await rawValue(server, store.serverKey('key')));
      const index = Math.floor(random() * manifest.readUInt32LE(6));
      const chunkKey = `${namespace}#part:${manifest.readUIntLE(0, 6).toString(36)}:${index}`;
      // A full chunk leaves the server little room for more.
      const input = await tamper(server, chunkKey, (bytes) => damaged(bytes, random).subarray(0, bytes.length + 100));
      expect(await store.get('key'), input).toBeUndefined();
    }
  });

  test('a damaged stamp or guard brings back no invalidated value, and caching goes on', async () => {
    const { server, namespace, store, random } = open();
    const tagKey = `${namespace}#tag:a`;
    const options = { resultTags: () => ['a'] };
    for (let run = 0; run < SERVER_RUNS; run++) {
      await store.set('invalidated', run, TAGGED);
      const oldToken = Number(await rawValue(server, tagKey));
      // Damage may leave a token as short as "1", and later the same again. That would just undo the invalidation.
      const damage = (bytes) => {
        const result = damaged(bytes, random);
        return Number(result) === oldToken ? damage(bytes) : result;
      };
      await store.invalidateTags('a');
      await store.getOrSet('live', () => run, options);
      const stampKey = random.pick([`${namespace}#stamp`, tagKey, guardKeyOf(tagKey)]);
      const flags = random.pick([0, 1, 2 ** 31, 2 ** 32 - 1]);
      const input = await tamper(server, stampKey, damage, { flags });
      expect(await store.get('invalidated'), input).toBeUndefined();
      expect([undefined, run], input).toContain(await store.get('live'));
      await store.getOrSet(`new:${run}`, () => run, options);
      // The first load may only have repaired the stamp.
      await store.getOrSet(`new:${run}`, () => run, options);
      expect(await store.get(`new:${run}`), input).toBe(run);
    }
    expect(store.errors).toEqual([]);
  });

  test('a damaged copy of a journal gives no wrong value, hides no line that follows it, and is removed', async () => {
    const { servers } = cluster;
    const [owner, holder] = servers;
    const [namespace, random] = [unique(), seeded(SEED)];
    const writer = openStore({ servers: [owner], namespace, ...SETTINGS });
    const [missed, other] = ['missed', 'other'].map(
      (name) => name + keyOn(owner, servers, (key) => writer.serverKey(name + key)),
    );
    const sample = Buffer.from(`a-0 ${namespace}:one ${namespace}#tag:é\na-1 @:two ${namespace}#stamp:cold:x\n`);
    for (let run = 0; run < SERVER_RUNS; run++) {
      await writer.setMany([missed, other].map((key) => ({ key, value: key })));
      const bytes = damaged(sample, random);
      const line = Buffer.from(`b-${run} ${writer.serverKey(missed)}\n`);
      await plant(holder, journalKey(owner), Buffer.concat([bytes, line]));
      const reader = memcachedRing({ servers, namespace, ...SETTINGS });
      const values = await reader.getMany([missed, other]);
      await expect.poll(() => rawValue(holder, journalKey(owner)), { interval: 1 }).toBeUndefined();
      await reader.close();
      expect(values[0], describeInput(bytes)).toBeUndefined();
      expect([undefined, other], describeInput(bytes)).toContain(values[1]);
      expect(reader.metrics().errors, describeInput(bytes)).toBe(0);
    }
  });
});
