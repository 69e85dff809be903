// Drives hits of a cached method that made cached calls. Its result is one order however many calls it made, so the
// subjects differ only in what a hit must check.
import assert from 'node:assert/strict';
import { createRounds, forEachNumber } from '../callers.mjs';
import { decorate } from '../decorate.mjs';
import { importLibrary } from '../library.mjs';
import { createOrigin, isSameOrder } from '../orders.mjs';
import { startCountingLinks } from './counting-links.mjs';

/** Each of these starts all of its inner calls at once. */
const FILLING_CALLERS = 4;

export async function prepare({ subject, workload, build, servers, prefix }) {
  const { Cacheable, evict, memcachedRing } = await importLibrary(build);
  const innerCalls = workload.innerCalls[subject];
  const origin = createOrigin(workload);
  // No two results share an inner call, so overlapping hits cannot share the reads that check them.
  const partsOf = (id) => Array.from({ length: innerCalls }, (_, at) => id * innerCalls + at);

  function openOrders(addresses) {
    class Orders {
      async part(id) {
        return { id };
      }
      async find(id) {
        await Promise.all(partsOf(id).map((part) => this.part(part)));
        return origin.load(id);
      }
    }
    const store = memcachedRing({ servers: addresses, namespace: prefix });
    for (const method of ['part', 'find']) decorate(Orders, method, Cacheable({ store, ttl: '1h' }));
    return new Orders();
  }

  function check(value, number) {
    if (!isSameOrder(value, origin.expected(number))) throw new Error(`${subject} gave a wrong value for ${number}`);
  }

  const verify = () => assert.equal(origin.loads, 0, `${subject} missed its cache ${origin.loads} times`);

  /** Reads through a second store, which has not seen these entries, as another process would. */
  async function countRoundTrips() {
    const links = await startCountingLinks(servers);
    const linked = openOrders(links.servers);
    // The first calls also connect, and read each server's history.
    await forEachNumber(workload.keys / 2, workload.keys, (at) => linked.find(workload.keys - 1 - at));
    const trips = [];
    for (let id = 0; id < workload.countedHits; id++) {
      trips.push(await links.tripsOf(async () => check(await linked.find(id), id)));
    }
    verify();
    return trips;
  }

  const orders = openOrders(servers);
  await forEachNumber(workload.keys, FILLING_CALLERS, (id) => orders.find(id));
  if (innerCalls > 0) {
    // A result that had lost its dependencies would be measured as a cheap one.
    origin.loads = 0;
    await evict(orders, 'part', partsOf(0).at(-1));
    await orders.find(0);
    assert.equal(origin.loads, 1, `${subject} was not evicted with its inner call`);
  }
  origin.loads = 0;
  return {
    round: createRounds(workload, (number) => orders.find(number % workload.keys), check),
    verify,
    countRoundTrips,
  };
}
