import { expect, onTestFinished } from 'vitest';
import { startProxy } from './proxy.js';
import { listen } from './wire.js';

const STORAGE = /^(?:set|add|replace|append|prepend|cas) \S+ \d+ -?\d+ (\d+)/;

/** A scripted server. What `answer(line, socket)` returns is sent back. `lines` has the commands so far. */
export async function scripted(answer, ...serverAndEvent) {
  const lines = [];
  const serve = (socket) => {
    let unread = '';
    socket.setEncoding('latin1').on('data', (text) => {
      unread += text;
      for (let end = unread.indexOf('\r\n'); end >= 0 && !socket.destroyed; end = unread.indexOf('\r\n')) {
        const line = unread.slice(0, end);
        const storage = STORAGE.exec(line);
        const length = end + 2 + (storage ? Number(storage[1]) + 2 : 0);
        if (unread.length < length) return;
        unread = unread.slice(length);
        lines.push(line);
        const reply = answer(line, socket);
        if (typeof reply === 'string') socket.write(reply, 'latin1');
      }
    });
  };
  const server = await listen(serve, ...serverAndEvent);
  onTestFinished(() => server.close());
  return Object.assign(server, { lines });
}

export const silent = () => scripted(() => undefined);

export const item = (key, value) => `VALUE ${key} 0 ${value.length}\r\n${value}\r\n`;

/** Answers a `get` as a server would on which each key holds its own name. */
export const echo = (line) =>
  `${line
    .split(' ')
    .slice(1)
    .map((key) => item(key, key))
    .join('')}END\r\n`;

/** A faulty proxy in front of each server. */
export async function proxied(targets) {
  const proxies = await Promise.all(targets.map((target) => startProxy(target)));
  onTestFinished(async () => void (await Promise.all(proxies.map((proxy) => proxy.close()))));
  return { proxies, servers: proxies.map((proxy) => proxy.address) };
}

/** Calls on until the store has found a server in that state. */
export async function untilNode(store, address, state) {
  await expect
    .poll(async () => {
      await store.client.ping();
      return store.metrics().nodes.find((node) => node.server === address).state;
    })
    .toBe(state);
}
