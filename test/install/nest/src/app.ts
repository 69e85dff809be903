// A consumer's app, which is compiled in each way that Nest users compile theirs.
import 'reflect-metadata';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Cache, Cacheable, CacheModule, MemcachedStore, memcachedRing } from 'memcached-ring/nest';

@Injectable()
export class Words {
  @Cacheable({ key: 'word', ttl: 0 })
  async first(text: string) {
    return { text };
  }

  /** Nest's starter emits declarations, so the compiler must be able to name this type. */
  metricsOf(store: MemcachedStore) {
    return store.metrics();
  }
}

@Injectable()
class Injected {
  constructor(
    readonly cache: Cache,
    readonly store: MemcachedStore,
  ) {}
}

/** Offers a word to the cache in two ways, and returns what the cache then gives. */
export async function offer(word: string, form: string, namespace: string): Promise<string[]> {
  const store = memcachedRing({ namespace, timeout: '30s' });
  const cacheModule =
    form === 'register'
      ? CacheModule.register({ store })
      : CacheModule.registerAsync({ useFactory: async () => ({ store }) });
  // A second ring that differs in nothing visible, which Nest 10 would merge with the first.
  const other = CacheModule.register({ store: memcachedRing({ namespace: `${namespace}-other` }) });

  @Module({ imports: [other] })
  class OtherModule {}
  @Module({ imports: [OtherModule, cacheModule], providers: [Words, Injected] })
  class AppModule {}

  const app = await NestFactory.createApplicationContext(AppModule, { logger: false, abortOnError: false });
  const injected = app.get(Injected);
  if (injected.store !== store) throw new Error('The wrong store was injected.');
  const found = [
    (await app.get(Words).first(word)).text,
    (await injected.cache.wrap('wrapped', async () => ({ value: word }))).value,
  ];
  await app.close();
  return found;
}
