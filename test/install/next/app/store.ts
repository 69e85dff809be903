import { memcachedRing } from 'memcached-ring';

export const store = memcachedRing({ namespace: 'next', ttl: '1m', timeout: '30s' });
