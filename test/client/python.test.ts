import { expect, test } from 'vitest';
import { run } from '../support/processes.js';
import { numbered, openClient, ownCluster } from '../support/servers.js';

// scripts/setup.mjs installs the module for this interpreter.
const PYTHON = process.env.PYTHON ?? (process.platform === 'linux' ? '/usr/bin/python3' : 'python3');
const PROGRAM = `
import json, sys, memcache
servers, to_read, to_write = json.load(sys.stdin)
client = memcache.Client([tuple(server) for server in servers])
for key in to_write:
    client.set(key, 'from Python: é ' + key)
print(json.dumps([(client.get(key) or b'').decode() for key in to_read]))
`;

test.each([
  ['all servers up', false],
  ['one server down', true],
])('python-memcached and this client share a weighted fleet both ways, with %s', async (_, withOutage) => {
  const { servers, nodes } = await ownCluster();
  if (withOutage) await nodes[1].stop();
  const weighted = servers.map((address, at) => [address, at + 1]);
  const client = openClient({
    servers: weighted.map((server) => server.join(':')),
    placement: 'python-memcached',
    failover: 'rehash',
  });
  const [ours, theirs] = [numbered(300, 'node-é'), numbered(300, 'python-é')];
  await client.setMany(ours.map((key) => ({ key, value: `from Node: é ${key}` })));

  const { stdout, stderr } = await run(PYTHON, ['-c', PROGRAM], { input: JSON.stringify([weighted, ours, theirs]) });
  expect(stderr).toBe('');
  expect(JSON.parse(stdout)).toEqual(ours.map((key) => `from Node: é ${key}`));
  expect(await client.getMany(theirs)).toEqual(theirs.map((key) => `from Python: é ${key}`));
});
