import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Command, Retrieval } from '../../src/protocol/call.js';
import { readBytes } from '../../src/protocol/item-readers.js';
import { Pipeline } from '../../src/protocol/pipeline.js';
import * as requests from '../../src/protocol/requests.js';
import { item } from '../support/faults.js';

/** Sends calls, each a key to read or a request. `feed` reuses one buffer, as the socket does. */
function fly(wanted, verb = 'get') {
  const results = wanted.map(() => 'pending');
  const calls = wanted.map((each, at) => {
    const keep = (result) => (results[at] = result);
    return typeof each === 'string' ? new Retrieval(verb, each, readBytes, keep, keep) : new Command(each, keep, keep);
  });
  const pipeline = new Pipeline(
    'server',
    () => 1000,
    () => {},
  );
  const sent = pipeline.send(calls).toString();
  const buffer = Buffer.alloc(20_000);
  const feed = (bytes) => {
    pipeline.receive(buffer, Buffer.from(bytes, 'latin1').copy(buffer));
    buffer.fill('VALUE ');
  };
  return { results, sent, feed };
}

describe('a sound stream', () => {
  const tricky = fc.constantFrom('', '\r\n', 'a\r\nEND\r\nb', 'VALUE x 0 1', 'END\r\n', 'é😀').map(Buffer.from);
  const value = fc.option(fc.oneof(tricky, fc.uint8Array({ maxLength: 40 }).map(Buffer.from)), { nil: undefined });
  const reads = fc.uniqueArray(fc.tuple(fc.stringMatching(/^[a-cé]{1,3}$/), value), {
    minLength: 1,
    maxLength: 4,
    selector: ([key]) => key,
  });
  const latin1 = (bytes) => Buffer.from(bytes).toString('latin1');
  const commands = fc.constantFrom(
    [requests.storage('add', 'k', requests.payloadOf('v'), 0), 'NOT_STORED', false],
    [requests.deletion('k'), 'DELETED', true],
    [requests.arithmetic('incr', 'k', 1n), '18446744073709551615', 2n ** 64n - 1n],
  );
  const exchanges = fc.array(fc.tuple(reads, commands), { minLength: 1, maxLength: 3 }).map((rounds) => ({
    wanted: rounds.flatMap(([pairs, [request]]) => [...pairs.map(([key]) => key), request]),
    expected: rounds.flatMap(([pairs, [, , result]]) => [...pairs.map(([, bytes]) => bytes), result]),
    reply: rounds
      .flatMap(([pairs, [, line]]) => [
        ...pairs.map(([key, bytes]) => (bytes ? item(latin1(key), latin1(bytes)) : '')),
        `END\r\n${line}\r\n`,
      ])
      .join(''),
  }));

  test('gives the same results wherever it is cut, and byte by byte', () => {
    const holds = ({ wanted, expected, reply }) => {
      const cuts = Array.from(reply, (_, at) => [reply.slice(0, at), reply.slice(at)]);
      for (const pieces of [...cuts, [...reply]]) {
        const { results, feed } = fly(wanted);
        for (const piece of pieces) feed(piece);
        expect(results).toEqual(expected);
      }
    };
    fc.assert(fc.property(exchanges, holds));
  });

  test('settles no call with a wrong result when it stops early', () => {
    const holds = ({ wanted, expected, reply }, cut) => {
      const { results, feed } = fly(wanted);
      feed(reply.slice(0, cut % reply.length));
      expect(results).toEqual(expected.map((result, at) => (results[at] === 'pending' ? 'pending' : result)));
      expect(results.at(-1)).toBe('pending');
    };
    fc.assert(fc.property(exchanges, fc.nat(), holds));
  });
});

test('neighbouring reads merge, and are split by bytes', () => {
  expect(fly(['a', 'b', requests.deletion('c'), 'd']).sent).toBe('get a b\r\ndelete c\r\nget d\r\n');
  const keys = Array.from({ length: 200 }, (_, at) => String(at).padEnd(250, 'k'));
  const lines = fly(keys).sent.trimEnd().split('\r\n');
  expect(Math.max(...lines.map((line) => line.length))).toBeLessThan(16_000);
  expect(lines.flatMap((line) => line.split(' ').slice(1))).toEqual(keys);
});

test('a repeated key is answered each time, and a proxy may answer out of order', () => {
  const { results, feed } = fly(['a', 'b', 'a']);
  feed(`${item('b', '2')}${item('a', '1')}${item('a', '1')}END\r\n`);
  expect(results.map(String)).toEqual(['1', '2', '1']);
});

test.each([
  ['another key', item('b', 'x')],
  ['the key twice', item('a', 'x') + item('a', 'y')],
  ['the answer to another command', 'STORED\r\n'],
  ['a longer value than announced', 'VALUE a 0 1\r\nxyz\r\nEND\r\n'],
  ['a negative length', 'VALUE a 0 -1\r\n'],
  ['no length', 'VALUE a 0\r\n'],
  ['too many fields', 'VALUE a 0 1 2 3\r\n'],
  ['an absurd length', 'VALUE a 0 99999999999999\r\n'],
  ['a line without an end', 'x'.repeat(10_000)],
  ['a bare line feed', 'END\n'],
])('a get that is answered with %s is a protocol error, and yields no value', (_, reply) => {
  const { results, feed } = fly(['a']);
  expect(() => feed(reply)).toThrow(expect.objectContaining({ code: 'PROTOCOL' }));
  expect(results).toEqual(['pending']);
});

test('a gets needs its CAS token', () => {
  expect(() => fly(['a'], 'gets').feed(item('a', 'x'))).toThrow(/without a CAS token/);
});

test('a refusal after which the server is still in step fails only its own call', () => {
  const { results, feed } = fly([requests.storage('set', 'a', requests.payloadOf('x'), 0), requests.deletion('b')]);
  feed('SERVER_ERROR out of memory storing object\r\nDELETED\r\n');
  expect(results).toMatchObject([{ code: 'SERVER' }, true]);
});

test('an unknown line is not quoted, since it may be a piece of a value', () => {
  expect(() => fly(['a']).feed('hunter2\r\n')).toThrow(/^(?!.*hunter2)/);
});
