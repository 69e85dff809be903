const { memcachedRing } = require('memcached-ring');
const { startCluster } = require('memcached-ring/testing');
const { offer } = require('./cjs/app.js');

test('a second app reads what the first cached', async () => {
  await offer('first', 'register', 'jest');
  expect(await offer('second', 'registerAsync', 'jest')).toEqual(['first', 'first']);
});

test("values keep their types inside Jest's sandbox", async () => {
  const cluster = await startCluster({ nodes: 1, engine: 'embedded' });
  const store = memcachedRing({ servers: cluster.servers });
  const value = { at: new Date(5), ids: new Map([[1, Buffer.from('x')]]), plain: JSON.parse('{"a":[1]}') };
  await store.set('key', value);
  expect(await store.get('key')).toEqual(value);
  await store.close();
  await cluster.stop();
});
