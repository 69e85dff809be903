// The figures that are counted, and so do not depend on the machine: round trips and hit rates.
import assert from 'node:assert/strict';
import { forEachNumber } from '../callers.mjs';
import { startCountingLinks } from '../nested/counting-links.mjs';
import { serve } from '../processes.mjs';
import { createZipf, scatter } from '../random.mjs';
import { cacheMethod, connect, openStore, watch } from './open.mjs';
import { SELECT, UPDATE } from './schemas.mjs';

const { servers, url, keys, countedCalls, operations } = JSON.parse(process.argv[2]);
const client = await connect(url);
const loadProduct = async (id) => (await client.query(SELECT, [id])).rows[0];
/** Enough keys to reach every server. */
const WARMING_KEYS = 30;

async function roundTrips() {
  const links = await startCountingLinks(servers);
  const store = openStore(links.servers, 'trips');
  const stop = watch(store);
  const trips = {};
  const count = async (name, work) => {
    trips[name] = [...(trips[name] ?? []), await links.tripsOf(work)];
  };
  await client.query(SELECT, [0]);

  for (const [name, options] of Object.entries({ plainHit: {}, hit: { tables: ['products', 'prices'] } })) {
    const products = cacheMethod(store.withNamespace(name), options, (id) => ({ id }));
    // The first calls also connect, and read each server's history.
    await forEachNumber(WARMING_KEYS, WARMING_KEYS, (id) => products.find(id));
    for (let id = 0; id < countedCalls; id++) await count(name, () => products.find(id));
    assert.equal(products.loads, WARMING_KEYS, 'A counted call missed its cache');
  }
  for (let id = 0; id < countedCalls; id++) {
    await count('select', () => client.query(SELECT, [id]));
    await count('update', () => client.query(UPDATE, [id]));
    await count('transaction', async () => {
      await client.query('begin');
      await client.query(UPDATE, [id]);
      await client.query('update prices set cents = cents + 1 where id = $1', [id]);
      await client.query('insert into sales values ($1)', [id]);
    });
    await count('commit', () => client.query('commit'));
  }
  stop();
  await store.close();
  return trips;
}

/** Both methods meet the same reads and writes, one at a time, starting from a full cache. */
async function hitRates(writeShare) {
  const store = openStore(servers, `rates-${writeShare}`);
  const stop = watch(store);
  const tagged = store.withNamespace('tags');
  const methods = {
    tables: cacheMethod(store.withNamespace('tables'), { tables: ['products'] }, loadProduct),
    tags: cacheMethod(tagged, { tags: (id) => [`product:${id}`] }, loadProduct),
  };
  const stocks = (await client.query('select stock from products order by id')).rows.map(({ stock }) => stock);
  for (const method of Object.values(methods)) {
    for (let id = 0; id < keys; id++) await method.find(id);
    method.loads = 0;
  }

  const popularKey = createZipf(keys);
  let reads = 0;
  for (let at = 1; at <= operations; at++) {
    // The kind and the key are drawn from different numbers, or all writes would go to the first keys.
    const id = popularKey(2 * at);
    if (scatter(2 * at + 1) < writeShare) {
      await client.query(UPDATE, [id]);
      await tagged.invalidateTags([`product:${id}`]);
      stocks[id]++;
      continue;
    }
    reads++;
    for (const [name, method] of Object.entries(methods)) {
      assert.equal((await method.find(id)).stock, stocks[id], `With ${name}, product ${id} was out of date`);
    }
  }
  stop();
  await store.close();
  const rateOf = ({ loads }) => 1 - loads / reads;
  return { reads, writes: operations - reads, tables: rateOf(methods.tables), tags: rateOf(methods.tags) };
}

serve({ roundTrips, hitRates });
