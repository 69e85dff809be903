import { tracingChannel } from 'node:diagnostics_channel';
import { expect, onTestFinished, test } from 'vitest';
import { openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });

test.each([
  ['store', (store) => store],
  ['client', (store) => store.client],
])('the channel of the %s tells of each call, with its result or error', async (name, pick) => {
  const ended = [];
  const subscriber = { asyncEnd: (context) => ended.push(context) };
  const channel = tracingChannel(`memcached-ring:${name}`);
  channel.subscribe(subscriber);
  onTestFinished(() => void channel.unsubscribe(subscriber));

  const subject = pick(openStore({ servers: cluster.servers }));
  await subject.set('key', 'value');
  await subject.get('key');
  await subject.getMany(5).catch(() => {});
  expect(ended).toMatchObject([
    { operation: 'set', key: 'key', result: true },
    { operation: 'get', key: 'key', result: 'value' },
    { operation: 'getMany', error: { code: 'INVALID_ARGUMENT' } },
  ]);
});
