// Random calls, evictions and puts by callers of any scope and version, against a model of what each may then see.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Cacheable, CacheEvict, CachePut } from '../../src/index.js';
import { SEED } from '../support/random.js';
import { captureWarnings, openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 2 });
/** Set FUZZ_RUNS for a long run, and SEED for other inputs. */
const RUNS = Number(process.env.FUZZ_RUNS ?? 200);

class Page {
  page = 1;
}

/** Each line is one call, in the forms that each have an entry of their own. */
const CALLS = [
  [[1], [1, undefined], [1, undefined, undefined]],
  [[undefined, 1]],
  [[], [undefined]],
  [[{ page: 1 }], [{ page: 1, sort: undefined }], [new Page()], [new Page(), undefined]],
  [[{ name: 'ASC', age: 'DESC' }], [{ age: 'DESC', name: 'ASC' }]],
];
/** Some look like the keys of scopes and versions. */
const STRING_KEYS = ['k', '@for(scope:"a")k', '@for()k', '@for(version:1)k'];
/** All differ, though some are alike as text. `undefined` is a worker. */
const SCOPES = [undefined, null, 'a', 1, '1', '', 'a")k', '"a"/1', '1,version:1', ['a', 1], { id: 1 }, new Page()];
/** The options `decorators` of each store, and those of its methods. */
const BUILDS = [
  [{}, {}],
  [{ version: 1 }, {}],
  [{}, { version: 1 }],
  [{ scope: true }, {}],
  [{}, { scope: true }],
  [{ scope: true, version: '1' }, { scope: true }],
];

const indexIn = (list) => fc.nat(list.length - 1);
const step = fc.record({
  action: fc.constantFrom('find', 'find', 'find', 'find', 'remove', 'save'),
  build: indexIn(BUILDS),
  scope: indexIn(SCOPES),
  form: fc.nat(3),
});
// Steps keep to few calls, so that they meet.
const scenario = fc.record({
  calls: fc.tuple(...[0, 1].map(() => fc.nat(CALLS.length + STRING_KEYS.length - 1))),
  steps: fc.array(fc.tuple(fc.nat(1), step), { minLength: 4, maxLength: 12 }),
});

test('different scopes and versions never share an entry, and an eviction reaches every entry of its call', async () => {
  captureWarnings();
  let scope: unknown;
  let results = 0;
  const withScope = (options) => ({ ...options, scope: options.scope && (() => scope) });
  const root = { servers: cluster.servers, namespace: 'fuzz', ttl: '1h', timeout: '10s' };
  const stores = BUILDS.map(([decorators]) => openStore({ ...root, decorators: withScope(decorators) }));
  const services = stores.map((store, at) => {
    const own = { store, ...withScope(BUILDS[at][1]) };
    class Users {
      @Cacheable(own)
      async find(_first, _second, _third) {
        return ++results;
      }
      @CacheEvict({ method: 'find', args: (...args) => args })
      async remove(..._args) {}
      @CachePut({ method: 'find', args: (...args) => args })
      async save(..._args) {
        return ++results;
      }
      @Cacheable({ ...own, key: (key) => key })
      async findByKey(_key) {
        return ++results;
      }
      @CacheEvict({ store, key: (key) => key })
      async removeByKey(_key) {}
      @CachePut({ ...own, key: (key) => key })
      async saveByKey(_key) {
        return ++results;
      }
    }
    return new Users();
  });

  let hits = 0;
  const holds = async ({ calls, steps }) => {
    await stores[0].clear();
    /** For each call, what each of its entries holds. */
    const model = new Map(calls.map((call) => [call, new Map()]));
    async function take(call, { action, build, scope: scopeAt, form }) {
      const forms = CALLS[call] ?? [[STRING_KEYS[call - CALLS.length]]];
      const isScoped = BUILDS[build].some((options) => options.scope);
      const entry = `${build} ${isScoped && scopeAt} ${form % forms.length}`;
      const entries = model.get(call);
      scope = SCOPES[scopeAt];
      const before = results;
      const result = await services[build][CALLS[call] ? action : `${action}ByKey`](...forms[form % forms.length]);
      if (action !== 'find') entries.clear();
      else if (result <= before) {
        // A hit must be this very entry's. A miss is never wrong.
        expect(result).toBe(entries.get(entry));
        hits++;
      } else if (CALLS[call]) expect(entries.has(entry)).toBe(false);
      if (action !== 'remove' && !(isScoped && scope === undefined)) entries.set(entry, result);
    }
    for (const [which, each] of steps) await take(calls[which], each);
    for (const [which, each] of steps) await take(calls[which], { ...each, action: 'find' });
  };
  await fc.assert(fc.asyncProperty(scenario, holds), { seed: SEED, numRuns: RUNS });
  expect(hits).toBeGreaterThan(RUNS);
});
