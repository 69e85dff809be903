import { Test } from '@nestjs/testing';
import { CacheModule, MemcachedStore, memcachedRing } from 'memcached-ring/nest';
import { startCluster } from 'memcached-ring/testing';
import { offer, Words } from './app';

test('a service runs in a testing module that has no cache', async () => {
  const module = await Test.createTestingModule({ providers: [Words] }).compile();
  await module.get(Words).first('first');
  expect((await module.get(Words).first('second')).text).toBe('second');
});

test('an overridden store moves the decorators', async () => {
  const module = await Test.createTestingModule({
    imports: [CacheModule.register({ store: memcachedRing({ namespace: `overridden-${process.pid}` }) })],
    providers: [Words],
  })
    .overrideProvider(MemcachedStore)
    .useValue(memcachedRing({ enabled: false }))
    .compile();
  await module.init();
  await module.get(Words).first('first');
  expect((await module.get(Words).first('second')).text).toBe('second');
  await module.close();
});

test('a second app reads what the first cached', async () => {
  await offer('first', 'register', `jest-${process.pid}`);
  expect(await offer('second', 'registerAsync', `jest-${process.pid}`)).toEqual(['first', 'first']);
});

test("values keep their types inside Jest's sandbox", async () => {
  class Word {
    readonly at = new Date(5);
    constructor(readonly text: string) {}
  }
  const cluster = await startCluster({ nodes: 1, engine: 'embedded' });
  const store = memcachedRing({ servers: cluster.servers, timeout: '30s' });
  const value = {
    word: new Word('tea'),
    ids: new Map([[1, Buffer.from('x')]]),
    plain: JSON.parse('{"a":[1]}'),
  };
  try {
    await store.set('key', value);
    expect(await store.get('key')).toStrictEqual(value);
  } finally {
    // A server that is left running would keep Jest from ending.
    await store.close();
    await cluster.stop();
  }
});
