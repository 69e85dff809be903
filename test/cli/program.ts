import { rmSync } from 'node:fs';
import { buildSync } from 'esbuild';
import { afterAll, beforeAll } from 'vitest';
import { unique } from '../support/servers.js';

/** The command line as it is published. */
export const MAIN = 'dist/esm/cli/main.js';

/** The path of the same code in one file, for the tests of one file. Node starts it in less than half the time. */
export function sharedProgram() {
  const outfile = `test/cli/dist/${unique()}.js`;
  beforeAll(() => {
    buildSync({ entryPoints: [MAIN], outfile, bundle: true, format: 'esm', platform: 'node', logLevel: 'error' });
  });
  afterAll(() => rmSync(outfile, { force: true }));
  return outfile;
}
