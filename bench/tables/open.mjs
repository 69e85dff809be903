// What each process of this part opens.
import pg from 'pg';
import { decorate } from '../decorate.mjs';
import { CURRENT_BUILD, importLibrary } from '../library.mjs';

const { Cacheable, memcachedRing } = await importLibrary(CURRENT_BUILD);
const { watchPostgres } = await importLibrary(CURRENT_BUILD, 'postgres');

export const openStore = (servers, namespace) => memcachedRing({ servers, namespace });

export const watch = (store, options) => watchPostgres(pg, store, options);

export async function connect(url) {
  const client = new pg.Client(url);
  await client.connect();
  return client;
}

/** Gives an object whose cached method `find` calls `load`, and which counts its `loads`. */
export function cacheMethod(store, options, load) {
  class Finder {
    loads = 0;
    async find(id) {
      this.loads++;
      return load(id);
    }
  }
  decorate(Finder, 'find', Cacheable({ store, ttl: '1h', ...options }));
  return new Finder();
}
