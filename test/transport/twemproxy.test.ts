import { expect, test } from 'vitest';
import { numbered, openClient } from '../support/servers.js';
import { startTwemproxy } from '../support/twemproxy.js';

const KEYS = numbered(300);

/** twemproxy before three backends that hold `KEYS`, each key with its own name as the value. */
async function twemproxy(settings = []) {
  const { address, servers, nodes } = await startTwemproxy(settings);
  const client = openClient({ servers: address, timeout: '5s' });
  await client.setMany(KEYS.map((key) => ({ key, value: key })));
  const onFirst = await openClient({ servers: servers[0] }).getMany(KEYS);
  return { client, first: nodes[0], onFirst };
}

test('with one backend dead, the keys of the others are still read and written', async () => {
  const { client, first, onFirst } = await twemproxy();
  await first.stop();
  const expected = KEYS.map((key, at) => (onFirst[at] ? 'SERVER' : key));
  for (let round = 0; round < 3; round++) {
    expect(await Promise.all(KEYS.map((key) => client.get(key).catch((error) => error.code)))).toEqual(expected);
  }
  const soundKey = KEYS.find((_, at) => !onFirst[at]);
  const [values, stored] = await Promise.all([client.getMany(KEYS, { partial: true }), client.set(soundKey, 'new')]);
  expect(values).toEqual(KEYS.map((key, at) => (onFirst[at] ? undefined : key)));
  expect(stored).toBe(true);
});

test('auto_eject_hosts brings back a value that was overwritten, which is why the manual forbids it', async () => {
  const { client, first, onFirst } = await twemproxy([
    'auto_eject_hosts: true',
    'server_failure_limit: 1',
    'server_retry_timeout: 500',
    'timeout: 1000',
  ]);
  const key = onFirst.find(Boolean);
  process.kill(first.pid, 'SIGSTOP');
  await client.get(key).catch(() => {});
  await expect.poll(() => client.add(key, 'new').catch(() => false)).toBe(true);
  process.kill(first.pid, 'SIGCONT');
  await expect.poll(() => client.get(key).catch(() => {})).toBe(key);
});
