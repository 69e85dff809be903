import { expect, test } from 'vitest';
import { run } from '../support/processes.js';
import { sharedCluster } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });

test.each([
  ['is only used', 'await namespace.get("key")'],
  ['has a listener', 'namespace.on("error", () => {})'],
  ['serves a Keyv', 'await new Keyv({ store: namespace }).get("key")'],
])('a namespace that %s is collected once it is dropped', async (_, use) => {
  const source = `import Keyv from 'keyv'; import { memcachedRing } from 'memcached-ring';
    const store = memcachedRing({ servers: '${cluster.servers}' });
    const references = [];
    const request = async (at) => {
      const namespace = store.withNamespace('request-' + at);
      references.push(new WeakRef(namespace));
      ${use};
    };
    for (let at = 0; at < 1000; at++) await request(at);
    await new Promise((resolve) => setTimeout(resolve));
    gc();
    console.log(references.filter((reference) => reference.deref()).length);
    await store.close();`;
  const { stdout, stderr } = await run(process.execPath, ['--expose-gc', '--input-type=module', '-e', source]);
  expect(stderr).toBe('');
  // V8 may keep the last one in a register.
  expect(Number.parseInt(stdout, 10)).toBeLessThanOrEqual(1);
});
