// The recipe of docs/keyv.md.

import { hash } from 'node:crypto';
import { ApolloServer } from '@apollo/server';
import { KeyvAdapter } from '@apollo/utils.keyvadapter';
import Keyv from 'keyv';
import { expect, onTestFinished, test } from 'vitest';
import { fakeClock, openTwins, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();

function apolloOn(store) {
  const server = new ApolloServer({
    typeDefs: 'type Query { hello: String }',
    resolvers: { Query: { hello: () => 'world' } },
    cache: new KeyvAdapter(new Keyv({ store })),
    persistedQueries: { ttl: 300 },
  });
  onTestFinished(() => server.stop());
  return async (request) => (await server.executeOperation(request)).body.singleResult;
}

test('Apollo Servers share a persisted query for its ttl, which is in seconds', async () => {
  const [[first, second], advance] = [openTwins({ servers: cluster.servers }).map(apolloOn), fakeClock()];
  const query = '{ hello }';
  const extensions = { persistedQuery: { version: 1, sha256Hash: hash('sha256', query) } };
  await first({ query, extensions });
  advance(299_000);
  await expect.poll(async () => (await second({ extensions })).data).toEqual({ hello: 'world' });
  advance(2000);
  expect((await second({ extensions })).errors).toMatchObject([{ message: 'PersistedQueryNotFound' }]);
});
