// Each kind of advice that no other test follows, followed through to a hit.
import { expect, test } from 'vitest';
import { openStore, sharedCluster, withCode } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '10s', ...options });

class Rows extends Array {}
class Money {
  #cents = 5;
  get cents() {
    return this.#cents;
  }
}
const moneyAs = (encode) => ({ classes: [{ type: Money, encode, decode: () => new Money() }] });

function flatten(node) {
  const list = [];
  for (let at = node; at; at = at.child) list.push({ parent: list.length - 1 });
  return list;
}

test.each([
  [/Await it/, [Promise.resolve(1)], (value) => Promise.all(value)],
  [/plain array with Array\.from/, Rows.of(1, 2), (rows) => Array.from(rows)],
  [/in a plain object/, Object.assign([1], { total: 9 }), (rows) => ({ rows: [...rows], total: rows.total })],
  [/copy what you need of it into a plain object/, Object.create({ id: 1 }), ({ id }) => ({ id })],
  [/Leave it out/, [1, () => {}], ([id]) => [id]],
  [/flat list/, Array.from({ length: 3000 }).reduce((child) => ({ child }), {}), flatten],
])('%s', async (advice, value, follow) => {
  const store = open();
  await expect(store.set('key', value)).rejects.toMatchObject(withCode('CODEC', advice));
  await store.set('key', await follow(value));
  expect(await store.get('key')).toStrictEqual(await follow(value));
});

test.each([
  [/Leave it out, as the option as: 'json' does/, { id: 1, [Symbol('tag')]: 2 }, {}, { as: 'json' }, { id: 1 }],
  [/type: Money, encode, decode/, new Money(), {}, moneyAs(({ cents }) => cents), new Money()],
  [/leave that reference out/, new Money(), moneyAs((money) => [money]), moneyAs(() => []), new Money()],
])('%s', async (advice, value, before, after, hit) => {
  await expect(open(before).set('key', value)).rejects.toMatchObject(withCode('CODEC', advice));
  const store = open(after);
  await store.set('key', value);
  expect(await store.get('key')).toStrictEqual(hit);
});
