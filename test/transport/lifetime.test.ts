import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { echo, proxied, scripted, untilNode } from '../support/faults.js';
import { runModule, startPeer } from '../support/processes.js';
import { openStore, ownCluster } from '../support/servers.js';

const IMPORT = "import { MemcachedClient, memcachedRing } from 'memcached-ring';";

test('a pending call keeps the process alive, and an idle client does not', async () => {
  const server = await scripted((line, socket) => void setTimeout(() => socket.write(echo(line)), 300));
  const source = `${IMPORT} new MemcachedClient().get('slow').then(console.log);`;
  expect(await runModule(source, server.address)).toMatchObject({ code: 0, stdout: 'slow\n' });
});

test.each(['await store.close();', ''])(
  'a process exits after failing against a stopped server, with %j',
  async (ending) => {
    const { servers, stop } = await ownCluster();
    await stop();
    const source = `${IMPORT}
    const store = memcachedRing();
    console.log(await store.set('key', 1), await store.getOrSet('key', () => 2), await store.clear());
    ${ending}
    setTimeout(() => process.exit(9), 1000).unref();`;
    const { code, stdout, stderr } = await runModule(source, servers);
    expect(code).toBe(0);
    expect(stdout).toBe('false 2 false\n');
    expect(stderr.match(/MemcachedWarning.*Cannot connect/g)).toHaveLength(1);
  },
);

test('a process that is frozen in the middle of a call sees neither a timeout nor an outage', async () => {
  let peer: Awaited<ReturnType<typeof startPeer>>;
  const server = await scripted((line, socket) => {
    peer.child.kill('SIGSTOP');
    setTimeout(() => {
      socket.write(echo(line));
      peer.child.kill('SIGCONT');
    }, 1000);
  });
  peer = await startPeer({ servers: server.address, timeout: 200 });
  const outcome = await peer.call(async (store) => [await store.client.get('thawed'), store.metrics().nodes[0].state]);
  expect(outcome).toEqual(['thawed', 'up']);
});

test('a store that is closed before its namespace stops probing, until the namespace makes a call', async () => {
  const { proxies, servers } = await proxied((await ownCluster({ nodes: 1 })).servers);
  const store = openStore({ servers });
  const inner = store.withNamespace('inner').on('error', () => {});
  onTestFinished(() => inner.close());
  proxies[0].cutOff();
  await untilNode(inner, servers[0], 'down');
  await store.close();
  // Only time can show that nothing happens. The first pause lets a probe end that was under way.
  await sleep(300);
  proxies[0].restore();
  await sleep(700);
  expect(inner.metrics().nodes[0].state).toBe('down');
  await inner.get('key');
  await expect.poll(() => inner.metrics().nodes[0].state).toBe('up');
});
