// A random graph of cached methods. Each method of the lowest level reads one table, and the others call those below.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { Cacheable, CacheableMany, CacheEvict, CachePut } from '../../src/index.js';

export const IDS = [0, 1, 2, 3, 4, 5];
export const TENANTS = ['north', 'south'];
export const tenants = new AsyncLocalStorage();

const METHODS_BY_LEVEL = [4, 3, 2, 2];
const FRESHNESS = [
  { ttl: '1m' },
  { ttl: '1m' },
  { ttl: 40, staleWhileRevalidate: '1m' },
  { ttl: 40, staleIfError: '1m', softTimeout: 3 },
];

export const rowOf = (table, id) => `${table.name}:${id}`;
export const resultTagOf = (row) => `result:${row}`;

/** Plain data, from which each process makes its own classes. */
export function randomGraph(random, namespaces) {
  const methods = [];
  for (const [level, count] of METHODS_BY_LEVEL.entries()) {
    const below = [...methods];
    const justBelow = below.filter((method) => method.level === level - 1);
    for (let at = 0; at < count; at++) {
      const callees = level === 0 ? [] : [random.pick(justBelow), random.pick(below)];
      const callOf = (method) => ({
        method,
        ids: [...new Set([random.pick(IDS), random.pick(IDS)])].slice(0, level === 1 ? 2 : 1),
        isBatch: random() < 0.4,
      });
      methods.push({
        name: `${level === 0 ? 'table' : 'view'}${methods.length}`,
        level,
        namespace: random.pick(namespaces),
        freshness: random.pick(FRESHNESS),
        hasResultTags: random() < 0.4,
        // Scopes are not inherited, so whatever calls a scoped method needs one too.
        isScoped: random() < 0.2 || callees.some(({ isScoped }) => isScoped),
        isSequential: random() < 0.3,
        calls: IDS.map(() => callees.map(callOf)),
      });
    }
  }
  return methods;
}

/** The calls of the lowest level that a call comes down to. */
export function sourcesOf(method, id) {
  if (method.level === 0) return [{ table: method, id }];
  return method.calls[id].flatMap((call) => call.ids.flatMap((each) => sourcesOf(call.method, each)));
}

/** Every tag by which one of the inner calls can be evicted: its own, its result's, its method's and its call's. */
function innerTagsOf(method, id) {
  const tags = sourcesOf(method, id).flatMap(({ table, id: each }) => {
    const row = rowOf(table, each);
    return [row, resultTagOf(row), `@${table.name}`, `@${table.name}(${each})`];
  });
  return [...new Set(tags)];
}

/**
 * One process's service for each method, by name. An answer lists the `rows` that it was built from, with their
 * versions, and the `tenants` for whom its parts were built.
 */
export function servicesOf(graph, { process, storeOf, versions, random, inherit }) {
  const services = {};

  async function callInner({ method, ids, isBatch }) {
    const service = services[method.name];
    return isBatch ? service.findMany(ids) : Promise.all(ids.map((id) => service.find(id)));
  }

  async function partsOf(method, id) {
    if (method.level === 0) return [{ rows: [[rowOf(method, id), versions.get(rowOf(method, id))]], tenants: [] }];
    if (!method.isSequential) return (await Promise.all(method.calls[id].map(callInner))).flat();
    const parts = [];
    for (const call of method.calls[id]) parts.push(...(await callInner(call)));
    return parts;
  }

  async function build(method, id) {
    const parts = await partsOf(method, id);
    if (random() < 0.3) await sleep(8 * random());
    return {
      id,
      builtBy: process,
      rows: parts.flatMap((part) => part.rows),
      tenants: [...parts.flatMap((part) => part.tenants), ...(method.isScoped ? [tenants.getStore()] : [])],
    };
  }

  for (const method of graph) {
    const store = storeOf(method.namespace);
    const options = {
      store,
      name: method.name,
      ...method.freshness,
      ...(method.isScoped && { scope: () => tenants.getStore() }),
      ...(method.hasResultTags && { resultTags: ({ id }) => [resultTagOf(rowOf(method, id))] }),
      ...(method.level === 0 && { tags: (id) => [rowOf(method, id)] }),
      ...(method.level > 0 && !inherit && { inherit: false, tags: (id) => innerTagsOf(method, id) }),
    };
    class Service {
      store = store;

      @Cacheable(options)
      async find(id) {
        return build(method, id);
      }

      @CacheableMany({ method: 'find', idOf: ({ id }) => id })
      async findMany(ids) {
        return Promise.all(ids.map((id) => build(method, id)));
      }

      @CachePut({ method: 'find', args: (id) => [id] })
      async put(id, work) {
        await work();
        return method.level === 0 && random() < 0.5 ? this.find(id) : build(method, id);
      }

      @CacheEvict({ method: 'find', args: (id) => [id] })
      async evictCall(_id, work) {
        await work();
      }

      @CacheEvict({ method: 'find', all: true })
      async evictMethod(_id, work) {
        await work();
      }

      @CacheEvict({ store, tags: (_id, _work, tag) => [tag] })
      async evictTag(_id, work, _tag) {
        await work();
      }
    }
    services[method.name] = new Service();
  }
  return services;
}
