import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { MemcachedError } from '../../src/base/errors.js';
import { Command, Retrieval } from '../../src/protocol/call.js';
import { Pipeline } from '../../src/protocol/pipeline.js';
import * as requests from '../../src/protocol/requests.js';

/** Set FUZZ_RUNS for a long run, and SEED for other inputs. */
const RUNS = Number(process.env.FUZZ_RUNS ?? 500);
const TIME_LIMIT = 30_000 + 20 * RUNS;
const MAX_VALUE_BYTES = 300;

const FRAGMENTS = [
  ...['\r\n', '\r', '\n', ' ', '\0', '\xff', '0', '7', '-1', '4294967296', '9'.repeat(400), 'x'.repeat(9000)],
  ...['VALUE ', 'VALUE a 0 1\r\n', 'VALUE a 0 99999999\r\n', 'CONFIG ', 'END\r\n', 'STORED\r\n', 'STAT a b\r\n'],
  ...['ERROR\r\n', 'SERVER_ERROR out of memory\r\n', 'SERVER_ERROR Broken pipe\r\n'],
];
const junk = fc
  .array(fc.oneof(fc.constantFrom(...FRAGMENTS), fc.string({ unit: 'binary-ascii', maxLength: 5 })), { maxLength: 6 })
  .map((pieces) => pieces.join(''));

/*
 * An exchange is one command: `asks` are its keys or its request, `reply` is what the server sends (one character per
 * byte), and `results` are what its calls must get. REFUSED stands for an error.
 */
const REFUSED = Symbol('refused');
const value = fc.option(
  junk.map((text) => text.slice(0, MAX_VALUE_BYTES)),
  { nil: undefined, freq: 3 },
);
const get = fc
  .uniqueArray(fc.tuple(fc.stringMatching(/^[abé]{1,2}$/), value), {
    minLength: 1,
    maxLength: 4,
    selector: ([key]) => key,
  })
  .map((pairs) => ({
    asks: pairs.map(([key]) => key),
    results: pairs.map(([, text]) => text),
    reply: `${pairs
      .filter(([, text]) => text !== undefined)
      .map(([key, text]) => `VALUE ${Buffer.from(key).toString('latin1')} 0 ${text.length}\r\n${text}\r\n`)
      .join('')}END\r\n`,
  }));
const command = (request, line, result) => ({ asks: [request], results: [result], reply: `${line}\r\n` });
const add = requests.storage('add', 'k', requests.payloadOf('v'), 0);
const exchange = fc.oneof(
  get,
  fc.bigInt(0n, 2n ** 64n - 1n).map((count) => command(requests.arithmetic('incr', 'k', 1n), count, count)),
  fc.constantFrom(
    command(add, 'STORED', true),
    command(add, 'NOT_STORED', false),
    command(add, 'SERVER_ERROR out of memory storing object', REFUSED),
    command(requests.deletion('k'), 'NOT_FOUND', false),
  ),
);
const exchanges = fc.array(exchange, { minLength: 1, maxLength: 8 });
const readSizes = fc.array(fc.integer({ min: 1, max: 200 }), { minLength: 1, maxLength: 5 });
const repliesOf = (some) => some.map(({ reply }) => reply).join('');
const resultsOf = (some) => some.flatMap(({ results }) => results);

/** Sends the commands and feeds `stream` in reads of these sizes. Returns the calls' results, in the order they came. */
function play(commands, stream, sizes) {
  const settled = new Map();
  const settle = (call, result) => {
    if (settled.has(call)) throw new Error('A call was settled twice.');
    settled.set(call, result);
  };
  const pipeline = new Pipeline(
    'server',
    () => MAX_VALUE_BYTES,
    () => {},
  );
  const readLatin1 = (bytes, start, end) => bytes.toString('latin1', start, end);
  const calls = commands.flatMap(({ asks }) => {
    const own = asks.map((ask) => {
      const ends = [(result) => settle(call, result), () => settle(call, REFUSED)];
      const call = typeof ask === 'string' ? new Retrieval('get', ask, readLatin1, ...ends) : new Command(ask, ...ends);
      return call;
    });
    pipeline.send(own);
    return own;
  });
  // Like the socket's buffer, this one is reused, and holds old replies beyond the bytes of each read.
  const buffer = Buffer.alloc(220);
  try {
    for (let at = 0, turn = 0; at < stream.length; turn++) {
      const piece = stream.slice(at, at + sizes[turn % sizes.length]);
      pipeline.receive(buffer, buffer.fill('VALUE a 0 1\r\nx\r\nEND\r\n').write(piece, 'latin1'));
      at += piece.length;
    }
  } catch (error) {
    if (!(error instanceof MemcachedError)) throw error;
  }
  const { first, rest } = pipeline.abandon();
  const unanswered = new Set([...first, ...rest]);
  if (!calls.every((call) => settled.has(call) !== unanswered.has(call)))
    throw new Error('A call was lost or doubled.');
  return [...settled.values()];
}

const fuzz = (name, ...inputsAndCheck) =>
  test(name, () => fc.assert(fc.property(...inputsAndCheck), { numRuns: RUNS }), TIME_LIMIT);

fuzz('a sound stream gives every call its own result, however it is cut', exchanges, readSizes, (commands, sizes) => {
  expect(play(commands, repliesOf(commands), sizes)).toEqual(resultsOf(commands));
});

fuzz(
  'when memcached drops a run of replies for one error, no call from there on gets a result',
  ...[exchanges, fc.array(exchange), get, exchanges, readSizes],
  (before, dropped, failed, after, sizes) => {
    const stream = `${repliesOf(before)}SERVER_ERROR out of memory writing get response\r\n${repliesOf(after)}`;
    expect(play([...before, ...dropped, failed, ...after], stream, sizes)).toEqual(resultsOf(before));
  },
);

fuzz(
  'a damaged stream throws only our own error, loses no call, allocates little, and invents no value',
  ...[exchanges, exchanges, fc.nat(), fc.nat(20), junk, readSizes],
  (sound, damaged, place, removed, inserted, sizes) => {
    const tail = repliesOf(damaged);
    const at = place % tail.length;
    const stream = repliesOf(sound) + tail.slice(0, at) + inserted + tail.slice(at + removed);
    const allocate = vi.spyOn(Buffer, 'allocUnsafe');
    const results = play([...sound, ...damaged], stream, sizes);
    const largest = allocate.mock.calls.reduce((most, [size]) => Math.max(most, size), 0);
    allocate.mockRestore();

    // The parser's limit for one line.
    expect(largest).toBeLessThanOrEqual(8192);
    expect(results.slice(0, resultsOf(sound).length)).toEqual(resultsOf(sound));
    // The protocol has no checksum, so damage inside a value goes unseen. Still, a value is always one that was framed.
    for (const text of results.filter((result) => typeof result === 'string')) {
      expect(stream).toContain(`\r\n${text}\r\n`);
    }
    // Nor may the result depend on where the reads happen to end.
    expect(play([...sound, ...damaged], stream, [1])).toEqual(results);
  },
);
