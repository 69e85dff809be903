import { startCluster } from 'memcached-ring/testing';
import { request, show } from '../shared.js';
import { startFastifyApp } from './app.js';

const { servers, stop } = await startCluster();
const app = await startFastifyApp({ servers, namespace: 'shop' });
const user = `${app.listeningOrigin}/users/1`;

await show('miss', () => request(user));
await show('x-cache of the next request', async () => (await fetch(user)).headers.get('x-cache'));
await show('rename, which invalidates a tag', () => request(`${user}/Grace`, 'PUT'));
await show('miss again', () => request(user));

await app.close();
await stop();
