// Damaged and hostile payloads, for every form. Set FUZZ_RUNS for a long run, and SEED for another one.
import { describe, expect, test } from 'vitest';
import { prototypeChain } from '../../src/base/kind.js';
import { FORM, readClasses, ValueCodec } from '../../src/values/index.js';
import { SEED, seeded } from '../support/random.js';
import { withLength } from './entries.js';

const RUNS = Number(process.env.FUZZ_RUNS ?? 2000);

class Listed {
  name = 'listed';
}
class Learned {
  at = new Date(5);
  tags = ['a', 'é😀'];
}
class Coded {
  constructor(content) {
    this.content = content;
  }
}

const coded = { type: Coded, encode: ({ content }) => content, decode: (content) => new Coded(content) };
const codec = new ValueCodec(readClasses([Listed, coded], 'classes'), undefined);
const now = new Date(7);
const cycle = new Learned();
cycle.tags.push(cycle);
const SAMPLES = [
  'é😀',
  Buffer.from([0, 255]),
  JSON.parse('{"__proto__":{"polluted":1},"list":[1,"two",null]}'),
  { id: 1, rows: Array.from({ length: 6 }, (_, at) => ({ at, price: at + 0.5, name: `row ${at}` })), none: undefined },
  { now, again: now, big: 5n, bytes: [Buffer.from('one'), Buffer.from('two')], polluted: true },
  [new Learned(), new Coded({ inner: new Learned() })],
  [new Listed(), new Map([[1n, new Set([/a/g])]]), Buffer.from('x'), new Uint8Array(3), new Int16Array(2), -0],
  [cycle, new Coded(0), Object.assign([], { 900: new URL('https://a.example') }), Object.create(null)],
];
const BODIES = SAMPLES.map((sample) => codec.encode(sample));
const SHARED = [Object, Array, Function, Date, Map, Set, Buffer, Listed, Learned, Coded].map((type) => type.prototype);
const sharedState = () => SHARED.map((prototype) => prototypeChain(prototype).map(Reflect.ownKeys));

/** Bytes that mean something to MessagePack or to devalue, which blind changes would seldom find. */
const TOKENS = [
  ...['ddffffffff', 'dfffffffff', 'dbffffffff', 'c6ffffffff', 'c9ffffffff74', 'd47240', 'd5724001', 'c1', '81', '9f'],
  ...['d66900000001', 'd67000000001', 'd66200000004', 'd46500', 'd47300', 'd40100', 'd40300', 'd40400', 'd40500'],
]
  .map((hex) => Buffer.from(hex, 'hex'))
  .concat(['\xa9__proto__', '"__proto__"', '"constructor"', '[-7,4294967295]', '1e9', '-1', '0'].map(latin1));

function latin1(text) {
  return Buffer.from(text, 'latin1');
}

function mutated(payload, random) {
  const below = (limit) => Math.floor(random() * limit);
  const at = below(payload.length);
  const splice = (cut, added) => Buffer.concat([payload.subarray(0, at), added, payload.subarray(at + cut)]);
  const token = random.pick(TOKENS);
  return random.pick([
    () => splice(1, Buffer.of(below(256))),
    () => splice(1, Buffer.of(payload[at] ^ (1 << below(8)))),
    () => splice(1, latin1(String(below(10)))),
    () => splice(token.length, token),
    () => splice(0, token),
    () => splice(0, payload.subarray(below(at), at)),
    () => splice(1 + below(8), Buffer.alloc(0)),
    () => payload.subarray(0, at),
  ])();
}

/** How many values and bytes a value holds. */
function sizeOf(value, seen = new Set()) {
  if (typeof value !== 'object' || value === null || seen.has(value)) return 1;
  seen.add(value);
  if (ArrayBuffer.isView(value)) return value.byteLength;
  const parts = value instanceof Map || value instanceof Set ? [...value] : Object.values(value);
  return parts.reduce((sum, part) => sum + sizeOf(part, seen), 1);
}

/** The payload lies between other people's bytes, as it does in Node's buffer pool. */
function decodeAmongSecrets(form, bytes) {
  const secrets = latin1('SECRET'.repeat(20));
  const payload = Buffer.concat([secrets, bytes, secrets]).subarray(secrets.length, -secrets.length);
  try {
    return { value: codec.decode({ form, payload }) };
  } catch (error) {
    if (error.code !== 'CODEC') throw error;
    return { error };
  }
}

function expectHarmless(form, bytes) {
  const input = `seed ${SEED}, form ${form}, payload ${bytes.toString('hex')}`;
  const { value } = decodeAmongSecrets(form, bytes);
  expect(sizeOf(value), input).toBeLessThanOrEqual(2 * bytes.length + 2);
  expect(textsIn(value).join(), input).not.toContain('SECRET');
}

function textsIn(value, seen = new Set()) {
  if (typeof value === 'string') return [value];
  if (typeof value !== 'object' || value === null || seen.has(value)) return [];
  seen.add(value);
  if (Buffer.isBuffer(value)) return [value.toString('latin1')];
  return Object.entries(value).flatMap(([key, part]) => [key, ...textsIn(part, seen)]);
}

test('the samples cover every built-in form', () => {
  const { none, custom, ...builtIn } = FORM;
  expect(new Set(BODIES.map(({ form }) => form))).toEqual(new Set(Object.values(builtIn)));
});

test('a changed payload gives a small value or an error, and spoils neither prototypes nor other entries', () => {
  const [random, before] = [seeded(SEED), sharedState()];
  for (let run = 0; run < RUNS; run++) {
    const index = run % BODIES.length;
    let { form, payload } = BODIES[index];
    do payload = mutated(payload, random);
    while (random() < 0.5);
    expectHarmless(form, payload);
    // The sound entry shares its table of shapes with the changed one.
    expect(codec.decode(BODIES[index])).toStrictEqual(SAMPLES[index]);
  }
  expect(sharedState()).toEqual(before);
});

test('random bytes give a small value or an error, in every form', () => {
  const [random, before] = [seeded(SEED), sharedState()];
  for (let run = 0; run < RUNS; run++) {
    const pieces = Array.from({ length: random() * 12 }, () =>
      random() < 0.5 ? random.pick(TOKENS) : Buffer.of(random() * 256),
    );
    expectHarmless(run % 9, Buffer.concat(pieces));
    expectHarmless(FORM.packed, packed(Buffer.concat(pieces)));
  }
  expect(sharedState()).toEqual(before);
});

test('a payload that is cut short is never taken for a value', () => {
  for (const { form, payload } of BODIES.filter(({ form }) => form > FORM.bytes)) {
    for (let length = 0; length < payload.length; length++) {
      expect(decodeAmongSecrets(form, payload.subarray(0, length))).toHaveProperty('error');
    }
  }
});

function packed(tree, table = '[[],["a","b"]]') {
  return Buffer.concat([withLength(table.length, Buffer.alloc(8)), Buffer.from(table), tree]);
}

describe('a payload that was made to do harm', () => {
  const hex = (text) => Buffer.from(text, 'hex');
  const rich = (nodes, attachments = Buffer.alloc(0)) => {
    const text = Buffer.from(JSON.stringify(nodes));
    return Buffer.concat([withLength(text.length, text), attachments]);
  };
  const copies = Array.from({ length: 100 }, (_, index) => index + 4);

  test.each([
    ['an array of four billion items', FORM.packed, packed(hex('ddffffffff'))],
    ['arrays that each claim the rest', FORM.packed, packed(hex('dc1000'.repeat(5000)))],
    ['nesting without end', FORM.packed, packed(Buffer.alloc(200_000, 0x91))],
    ['a shape of its own', FORM.packed, packed(hex('d4724091a17801'))],
    ["msgpackr's pointers", FORM.packed, packed(hex('d6690000000191d67000000001'))],
    ["msgpackr's errors", FORM.packed, packed(hex('d4650092a54572726f72a178'))],
    ['a shape with __proto__', FORM.packed, packed(hex('4080'), '[[],["__proto__"]]')],
    ['a class on an array', FORM.packed, packed(hex('d40500920090'), '[["class:Listed"]]')],
    ['a class on a Map', FORM.rich, rich([['class:Listed', 1], ['Map']])],
    [
      'the same bytes many times',
      FORM.rich,
      rich([copies, [2, 3], 0, 1000, ...copies.map(() => ['Bytes', 1])], Buffer.alloc(1000)),
    ],
  ])('is refused: %s', (_, form, payload) => {
    expect(decodeAmongSecrets(form, payload)).toHaveProperty('error');
  });

  test('runs no code that it has as a key, also once its shape is compiled', () => {
    const key = 'a:globalThis.ran=1,"]:(globalThis.ran=1),["b';
    const { value } = decodeAmongSecrets(
      FORM.packed,
      packed(hex(`99${'4001'.repeat(9)}`), JSON.stringify([[], [key]])),
    );
    expect(value.at(-1)).toEqual({ [key]: 1 });
    expect(globalThis.ran).toBeUndefined();
  });
});
