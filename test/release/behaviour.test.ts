// Whether a class is cached is a guess, and a stricter guess breaks no declaration and no stored form. A program would
// just stop caching. So both builds get the same samples, and today's code must cache all that the release does.
import { isDeepStrictEqual } from 'node:util';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { captureWarnings, sharedCluster, unique } from '../support/servers.js';
import { CURRENT, load, RELEASED } from './released.js';
import { SAMPLES } from './samples.js';

const cluster = sharedCluster({ nodes: 1 });

beforeEach(() => void captureWarnings());

/** Each trial has a new store, so that no sample depends on the classes that another has taught it. */
async function withStore(root, namespace, work) {
  const store = load(root).memcachedRing({ servers: cluster.servers, namespace, ttl: '10m', timeout: '10s' });
  store.on('error', () => {});
  try {
    return await work(store);
  } finally {
    await store.close();
  }
}

/** Stores a sample under the name of the build's folder. `refusal` says why it does not come back whole, if it does not. */
function tryAsValue(root, namespace, make) {
  return withStore(root, namespace, async (store) => {
    try {
      await store.set(root, make());
    } catch (error) {
      if (error.code !== 'CODEC') throw error;
      return { refusal: error.message };
    }
    const [own, released] = await store.getMany([root, RELEASED]);
    return { refusal: isDeepStrictEqual(own, make()) ? undefined : 'It comes back changed, or not at all.', released };
  });
}

/** Calls a cached method twice with a sample. `refusal` says why the second call is no hit, if it is not. */
function tryAsArgument(root, namespace, make) {
  return withStore(root, namespace, async (store) => {
    const { Cacheable } = load(root);
    class Service {
      @Cacheable({ store })
      async find(_argument) {
        return root;
      }
    }
    const lookups = [];
    store.on('lookup', (lookup) => lookups.push(lookup));
    await new Service().find(make());
    const loadedBy = await new Service().find(make());
    const { result, reason, key } = lookups.at(-1);
    return { refusal: result === 'hit' ? undefined : `${result}: ${reason}`, key, loadedBy };
  });
}

/** Tries all samples on the release. Gives each one's outcome and namespace, by its name. */
function triedOnRelease(attempt) {
  const outcomes = new Map();
  beforeAll(async () => {
    captureWarnings();
    for (const [name, make] of SAMPLES) {
      const namespace = unique();
      outcomes.set(name, { namespace, ...(await attempt(RELEASED, namespace, make)) });
    }
  });

  test('the release caches at least nineteen in twenty of the samples', () => {
    const refused = [...outcomes].filter(([, { refusal }]) => refusal).map(([name]) => name);
    expect(refused.length, refused.join('; ')).toBeLessThanOrEqual(SAMPLES.length / 20);
  });

  test('the release is seen to refuse an instance with a private field', async () => {
    class Secret {
      #value = 1;
      get value() {
        return this.#value;
      }
    }
    expect((await attempt(RELEASED, unique(), () => new Secret())).refusal).toBeDefined();
  });
  return outcomes;
}

describe('as a value,', () => {
  const outcomes = triedOnRelease(tryAsValue);

  test.for(SAMPLES)("%s is still cached, and read from the release's entry", async ([name, make], { skip }) => {
    const { namespace, refusal } = outcomes.get(name);
    skip(refusal !== undefined, 'The release refuses it.');
    const current = await tryAsValue(CURRENT, namespace, make);
    expect(current.refusal).toBeUndefined();
    expect(current.released).toStrictEqual(make());
  });
});

describe('as an argument,', () => {
  const outcomes = triedOnRelease(tryAsArgument);

  test.for(SAMPLES)("%s still makes the same key, and hits the release's entry", async ([name, make], { skip }) => {
    const { namespace, refusal, key } = outcomes.get(name);
    skip(refusal !== undefined, 'The release refuses it.');
    const current = await tryAsArgument(CURRENT, namespace, make);
    expect(current.refusal).toBeUndefined();
    expect(current.key).toBe(key);
    expect(current.loadedBy).toBe(RELEASED);
  });
});
