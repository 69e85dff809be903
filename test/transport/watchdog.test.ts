import { expect, test } from 'vitest';
import { readClientOptions } from '../../src/client/options.js';
import { Backlog } from '../../src/transport/backlog.js';
import { Connection } from '../../src/transport/connection.js';
import { probe } from '../../src/transport/node.js';
import { Watchdog } from '../../src/transport/watchdog.js';
import { scripted } from '../support/faults.js';

test('a call times out even if it joins a write that was planned for a call that has expired', async () => {
  const server = await scripted(() => (server.lines.length === 1 ? 'END\r\n' : undefined));
  const settings = readClientOptions({ servers: server.address, timeout: 200 });
  const watchdog = new Watchdog(settings.timeout);
  const backlog = new Backlog('server', settings, watchdog);
  const connection = new Connection(
    { server: settings.servers[0], settings, watchdog, backlog, maxValueBytes: () => 100 },
    { onReady() {}, onLoss() {}, onUnreachable() {} },
  );
  const outcomes = {};
  const call = (name) => {
    const read = probe(
      () => (outcomes[name] = 'answered'),
      (error) => (outcomes[name] = error.code),
    );
    backlog.admit(read);
    connection.submit(read);
  };
  call('warm');
  await expect.poll(() => outcomes.warm).toBe('answered');

  call('expired');
  // A tick of the watchdog before the planned write: it ends the only call, and so stops watching the connection.
  if (!connection.expire(Infinity)) watchdog.forget(connection);
  call('late');

  await expect.poll(() => outcomes.late).toBe('TIMEOUT');
});
