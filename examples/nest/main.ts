import { memcachedRing } from 'memcached-ring/nest';
import { startCluster } from 'memcached-ring/testing';
import { request, show } from '../shared.js';
import { startNestApp } from './app.js';

const { servers, stop } = await startCluster();
const app = await startNestApp(memcachedRing({ servers, namespace: 'shop' }));
const user = `${await app.getUrl()}/users/1`;

await show('miss', () => request(user));
await show('hit', () => request(user));
await show('rename, which evicts', () => request(`${user}/Grace`, 'PUT'));
await show('miss again', () => request(user));

await app.close();
await stop();
