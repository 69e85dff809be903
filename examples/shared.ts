import { setTimeout as sleep } from 'node:timers/promises';

export interface User {
  id: number;
  name: string;
}

const names = new Map([[1, 'Ada']]);

/** Stands for a slow database. */
export const database = {
  async findUser(id: number): Promise<User> {
    await sleep(100);
    return { id, name: names.get(id) ?? `User ${id}` };
  },
  async renameUser(id: number, name: string): Promise<void> {
    names.set(id, name);
  },
};

/** Prints what a step gives, and how long it took. */
export async function show(label: string, step: () => Promise<unknown>): Promise<void> {
  const startedAt = performance.now();
  const result = await step();
  const time = `${(performance.now() - startedAt).toFixed(1)} ms`;
  console.log(`  ${label.padEnd(34)}${time.padStart(9)}  ${JSON.stringify(result)}`);
}

export async function request(url: string, method = 'GET'): Promise<unknown> {
  const response = await fetch(url, { method });
  if (!response.ok) throw new Error(`${url} answered ${response.status}.`);
  return response.json();
}
