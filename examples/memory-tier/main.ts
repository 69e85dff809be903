import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { KeyvCacheableMemory } from 'cacheable';
import Keyv from 'keyv';
import { Cache, CacheModule, memcachedRing } from 'memcached-ring/nest';
import { startCluster } from 'memcached-ring/testing';
import { database, show } from '../shared.js';

const { servers, stop } = await startCluster();
const store = memcachedRing({ servers, namespace: 'shop' });
// No other process can invalidate this tier, so its entries stay until their TTL.
const memory = new Keyv({ store: new KeyvCacheableMemory({ lruSize: 1000 }) });

@Module({ imports: [CacheModule.register({ stores: [memory, store], ttl: 5000 })] })
class AppModule {}

const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error', 'warn'] });
const find = async (): Promise<unknown> => {
  const { name } = await app.get(Cache).wrap('user:1', () => database.findUser(1));
  return { name, memcachedHits: store.metrics().hits };
};

await show('from the database', find);
await show('from memory', find);
await memory.clear();
await show('from memcached', find);

await app.close();
await stop();
