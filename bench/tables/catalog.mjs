// A new process that meets a large catalog. It needs `--expose-gc`.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Socket } from 'node:net';
import { serve } from '../processes.mjs';
import { cacheMethod, connect, openStore, watch } from './open.mjs';

const { servers, url, namespace } = JSON.parse(process.argv[2]);
const store = openStore(servers, namespace);
await store.get('connect');
const client = await connect(url);
// The catalog leaves temporary tables out. So a write to this one has an unknown name, and starts a reading that finds
// no change, as the one every 30 seconds does.
await client.query('create temporary table scratch (id int)');

/** The watcher opens a connection for each reading, so its socket shows when the reading is over. */
const readings = [];
function openSocket() {
  const socket = new Socket();
  readings.push(once(socket, 'close').then(() => socket.bytesRead));
  return socket;
}

function usedHeap() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

/** A statement waits for at most 2 seconds, so the reading that it starts may end after it. */
async function measureReading(statement) {
  const [earlier, heapBefore] = [readings.length, usedHeap()];
  const [cpuBefore, startedAt] = [process.cpuUsage(), performance.now()];
  await client.query(statement);
  const wait = performance.now() - startedAt;
  const bytes = await readings.at(-1);
  const time = performance.now() - startedAt;
  const { user, system } = process.cpuUsage(cpuBefore);
  assert.equal(readings.length, earlier + 1, `"${statement}" did not start one reading`);
  return { wait, time, bytes, cpu: (user + system) / 1000, heap: (usedHeap() - heapBefore) / 2 ** 20 };
}

watch(store, { connection: { stream: openSocket } });
serve({
  first: () => measureReading('select * from t0'),
  again: () => measureReading('delete from scratch'),

  /** A reading that had failed would be measured as a quick one. */
  async verify() {
    const view = cacheMethod(store, { tables: ['v9'] }, (id) => ({ id }));
    await view.find(0);
    await client.query('delete from t10');
    await view.find(0);
    assert.equal(view.loads, 1, 'A write to another chain of tables evicted the view');
    await client.query('delete from t0');
    await view.find(0);
    assert.equal(view.loads, 2, 'A delete that cascades to the view did not evict it');
  },
});
