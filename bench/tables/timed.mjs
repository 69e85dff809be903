// One side of a comparison. It has its own process, since the watcher patches `pg` for the whole of one.
import assert from 'node:assert/strict';
import pg from 'pg';
import { createRounds, forEachNumber } from '../callers.mjs';
import { createOrigin, isSameOrder } from '../orders.mjs';
import { serve } from '../processes.mjs';
import { cacheMethod, openStore, watch } from './open.mjs';
import { SELECT, UPDATE } from './schemas.mjs';

const { servers, url, keys, isWatched } = JSON.parse(process.argv[2]);
const store = openStore(servers, isWatched ? 'watched' : 'plain');
if (isWatched) watch(store);
const pool = new pg.Pool({ connectionString: url, idleTimeoutMillis: 0 });
await pool.query(SELECT, [0]);

const countEvictions = () => store.metrics().tables?.products?.invalidations ?? 0;

function prepareStatement(text, callers, evictionsEach) {
  const round = createRounds(
    { callers },
    (number) => pool.query(text, [number % keys]),
    ({ rowCount }) => assert.equal(rowCount, 1),
  );
  let expected = countEvictions();
  // A watcher that saw no write would be measured as a cheap one.
  function verify({ calls }) {
    expected += calls * evictionsEach;
    assert.equal(countEvictions(), expected, `The watcher miscounted the evictions of "${text}"`);
  }
  return { round, verify };
}

const WORKS = {
  select: (callers) => prepareStatement(SELECT, callers, 0),
  update: (callers) => prepareStatement(UPDATE, callers, isWatched ? 1 : 0),
  async hit(callers) {
    const origin = createOrigin({ keys, hasDates: true });
    const orders = cacheMethod(store, isWatched ? { tables: ['products', 'prices'] } : {}, origin.load);
    await forEachNumber(keys, callers, (id) => orders.find(id));
    const check = (order, number) => assert.ok(isSameOrder(order, origin.expected(number)));
    return {
      round: createRounds({ callers }, (number) => orders.find(number % keys), check),
      verify: () => assert.equal(orders.loads, keys, 'A call missed its cache'),
    };
  },
};

let current;
serve({
  async prepare({ work, callers }) {
    current = await WORKS[work](callers);
  },

  async round(milliseconds) {
    const cpuBefore = process.cpuUsage();
    const sample = await current.round(milliseconds);
    const { user, system } = process.cpuUsage(cpuBefore);
    current.verify(sample);
    return { ...sample, cpu: (user + system) / sample.calls };
  },
});
