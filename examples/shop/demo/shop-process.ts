import { fork } from 'node:child_process';
import { once } from 'node:events';

export interface ShopProcess {
  get(path: string): Promise<Response>;
  patch(path: string, body: object): Promise<Response>;
  /** All that the process has logged. */
  log(): string;
  stop(): Promise<void>;
}

/** Runs the app in a process of its own. */
export async function startShop(databaseUrl: string, servers: string[]): Promise<ShopProcess> {
  const env = { ...process.env, DATABASE_URL: databaseUrl, MEMCACHED_SERVERS: servers.join() };
  const child = fork(new URL('../src/main.js', import.meta.url), { env, execArgv: [], silent: true });
  const log: string[] = [];
  for (const output of [child.stdout, child.stderr]) output?.on('data', (text) => log.push(text));
  const exited = once(child, 'exit');
  const [url] = await Promise.race([once(child, 'message'), exited]);
  if (typeof url !== 'string') throw new Error(`The shop did not start.\n${log.join('')}`);

  return {
    get: (path) => fetch(url + path),
    patch: (path, body) =>
      fetch(url + path, {
        method: 'PATCH',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify(body),
      }),
    log: () => log.join(''),
    async stop() {
      child.disconnect();
      await exited;
    },
  };
}
