import Keyv from 'keyv';
import { memcachedRing } from 'memcached-ring';
import { startCluster } from 'memcached-ring/testing';
import { show } from '../shared.js';

const { servers, stop } = await startCluster();
const store = memcachedRing({ servers });
const carts = new Keyv({ store: store.withNamespace('carts') });
const prices = new Keyv({ store: store.withNamespace('prices') });

await show('set a cart', () => carts.set('ada', ['tea'], 60_000));
await show('set a price, for 60 days', () => prices.set('tea', 4, 60 * 86_400_000));
await carts.clear();
await show('the cart after carts.clear()', () => carts.get('ada'));
await show('the price after carts.clear()', () => prices.get('tea'));

await Promise.all([carts.disconnect(), prices.disconnect(), store.close()]);
await stop();
