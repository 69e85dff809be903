// The command line, with other servers than those of a running application.
import { describe, expect, test } from 'vitest';
import { expressApp } from '../express/apps.js';
import { proxied } from '../support/faults.js';
import { run } from '../support/processes.js';
import { openStore, sharedCluster } from '../support/servers.js';
import { rawValue } from '../support/wire.js';

const MAIN = 'dist/esm/cli/main.js';
const USERS = 30;
const cluster = sharedCluster();

async function runningApp(options = {}) {
  const store = openStore({ servers: cluster.servers, timeout: '10s', ...options });
  const get = await expressApp(store);
  const logins = await Promise.all(Array.from({ length: USERS }, () => get('/visit')));
  await store.set('key', 'cached');
  return {
    store,
    cli: (...args) => run(process.execPath, [MAIN, ...args, '--namespace', store.namespace, '--timeout', '10s']),
    /** A new process of the app knows all that the servers have recorded, so it is the one that would lose them. */
    async sessionsLeft() {
      const visit = await expressApp(openStore({ servers: cluster.servers, ...options, namespace: store.namespace }));
      const replies = await Promise.all(logins.map(({ cookie }) => visit('/visit', cookie)));
      return replies.filter(({ body }) => body !== '1').length;
    },
  };
}

const WRONG = {
  'the right servers under other addresses': async () => [
    '--servers',
    String((await proxied(cluster.servers)).servers),
  ],
  'one port-forward': async () => ['--servers', (await proxied(cluster.servers)).servers[0]],
  'one server left out': async () => ['--servers', String(cluster.servers.slice(1))],
  'another placement': async () => ['--servers', String(cluster.servers), '--placement', 'memjs'],
};

test.each(Object.keys(WRONG))('with %s, delete is refused and no session is lost', async (name) => {
  const { cli, sessionsLeft } = await runningApp();
  const outcome = await cli('delete', 'no-such-key', ...(await WRONG[name]()));
  expect(outcome).toMatchObject({ code: 2, stderr: expect.stringContaining(`  --servers ${cluster.servers}\n`) });
  expect(await sessionsLeft()).toBe(USERS);
});

describe('with one server left out', () => {
  const flags = () => ['--servers', String(cluster.servers.slice(1))];

  test('invalidate and clear are refused, and inspect and keys warn', async () => {
    const { cli, sessionsLeft } = await runningApp();
    const commands = [['invalidate', 'tag'], ['clear', '--yes'], ['inspect', 'key'], ['keys']];
    const outcomes = await Promise.all(commands.map((words) => cli(...words, ...flags())));
    expect(outcomes.map(({ code }) => code === 2)).toEqual([true, true, false, false]);
    for (const { stderr } of outcomes) expect(stderr).toContain(`--servers ${cluster.servers}\n`);
    expect(await sessionsLeft()).toBe(USERS);
  });

  test('--force goes on with a warning, and records nothing', async () => {
    const { store, cli, sessionsLeft } = await runningApp();
    const outcome = await cli('delete', 'no-such-key', '--force', ...flags());
    expect(outcome).toMatchObject({ code: 0, stderr: expect.stringContaining('has recorded other servers') });
    expect(JSON.parse(await rawValue(cluster.servers[1], `${store.namespace}#lists`))).toHaveLength(1);
    expect(await sessionsLeft()).toBe(USERS);
  });
});

test('the flags that a refusal prints are accepted by a shell, with names, weights and the placement', async () => {
  const servers = cluster.nodes.map(({ host, port }, at) => ({ host, port, name: `it's ${at}`, weight: 1 + at }));
  const { store, cli, sessionsLeft } = await runningApp({ servers, placement: 'libmemcached' });
  const { stderr } = await cli('delete', 'key', '--servers', String(cluster.servers));
  const [flags] = /--servers .*/.exec(stderr);
  const script = `"$0" ${MAIN} delete key --namespace ${store.namespace} ${flags}`;
  expect(await run('bash', ['-c', script, process.execPath])).toMatchObject({ code: 0, stderr: '' });
  expect(await store.get('key')).toBeUndefined();
  expect(await sessionsLeft()).toBe(USERS);
});

test("port-forwards that keep the servers' names are accepted", async () => {
  const { store, cli } = await runningApp();
  const { proxies } = await proxied(cluster.servers);
  const servers = proxies.map(({ listener }, at) => ({
    name: cluster.servers[at],
    host: '127.0.0.1',
    port: listener.port,
  }));
  expect(await cli('delete', 'key', '--servers', JSON.stringify(servers))).toMatchObject({ code: 0, stderr: '' });
  expect(await store.get('key')).toBeUndefined();
});

test('JSON that is cut short is not quoted back', async () => {
  const outcome = await run(process.execPath, [MAIN, 'keys', '--servers', '[{"host":"secret']);
  expect(outcome).toMatchObject({ code: 2, stderr: expect.stringContaining('--servers is not valid JSON') });
  expect(outcome.stderr).not.toContain('secret');
});
