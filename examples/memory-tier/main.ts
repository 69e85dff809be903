import { setTimeout as sleep } from 'node:timers/promises';
import { memcachedRing } from 'memcached-ring';
import { startCluster } from 'memcached-ring/testing';
import { database, show } from '../shared.js';

const { servers, stop } = await startCluster();
const store = memcachedRing({ servers, namespace: 'shop', memory: { maxAge: '1s' } });
// A second store shares nothing with the first but the servers, as another process would.
const otherProcess = memcachedRing({ servers, namespace: 'shop' });
const find = (): Promise<unknown> => store.getOrSet('user:1', () => database.findUser(1), { ttl: '5m' });

await show('from the database', find);
await show('from memory', find);
await database.renameUser(1, 'Grace');
await show('another process evicts', () => otherProcess.delete('user:1'));
await show('within maxAge', find);
await sleep(1001);
await show('after maxAge', find);
console.log(' ', store.metrics().memory);

await Promise.all([store.close(), otherProcess.close()]);
await stop();
