import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';

export interface ShopProcess {
  url: string;
  child: ChildProcess;
  get(tenant: string, path: string): Promise<Response>;
  patch(tenant: string, path: string, body: object): Promise<Response>;
  /** All that the process has logged. */
  log(): string;
  /** Closes the app as a deploy would, and waits for the process to end. */
  stop(): Promise<void>;
}

/** Runs the app in a process of its own. */
export async function startShop(
  databaseUrl: string,
  servers: string[],
  buildId: string,
  moreEnv: NodeJS.ProcessEnv = {},
): Promise<ShopProcess> {
  const env = { ...process.env, DATABASE_URL: databaseUrl, MEMCACHED_SERVERS: servers.join(), BUILD_ID: buildId };
  const child = fork(new URL('../src/main.js', import.meta.url), {
    env: { ...env, ...moreEnv },
    execArgv: [],
    silent: true,
  });
  const log: string[] = [];
  for (const output of [child.stdout, child.stderr]) output?.on('data', (text) => log.push(text));
  const exited = once(child, 'exit');
  const [url] = await Promise.race([once(child, 'message'), exited]);
  if (typeof url !== 'string') throw new Error(`The shop did not start.\n${log.join('')}`);

  // A connection that is kept alive would keep a closing app waiting.
  const headersOf = (tenant: string) => ({ 'x-tenant': tenant, connection: 'close' });
  return {
    url,
    child,
    get: (tenant, path) => fetch(url + path, { headers: headersOf(tenant) }),
    patch: (tenant, path, body) =>
      fetch(url + path, {
        method: 'PATCH',
        headers: { ...headersOf(tenant), 'content-type': 'application/json' },
        body: JSON.stringify(body),
      }),
    log: () => log.join(''),
    async stop() {
      if (child.connected) child.disconnect();
      await exited;
    },
  };
}
