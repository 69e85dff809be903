// The demo starts Postgres compiled to WebAssembly, which is slow.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('the example shop runs to its end', async () => {
  const demo = await promisify(execFile)(process.execPath, ['scripts/example.mjs', 'shop'], { timeout: 180_000 });
  expect(demo.stdout).toContain('A reads it again: 0 queries');
  expect(demo.stdout).toContain('A lists them again: 0 queries');
  expect(demo.stdout).toContain('B reads the new price: 0 queries');
  expect(demo.stdout).toContain('A reads the basket again: 0 queries');
  expect(demo.stdout).toMatch(/went with its products: 2 queries\n.*"total":"8.20"/);
  expect(demo.stdout).toMatch(/another tenant: .*\n.*Clay pot/);
  expect(demo.stdout).toMatch(
    /rolls both back: .*\n +422 .*\nA reads the committed price.*: 0 queries\n.*"price":"5.00"/,
  );
  expect(demo.stderr).toBe('');
}, 200_000);
