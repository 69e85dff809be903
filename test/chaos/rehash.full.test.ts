import { expect, test } from 'vitest';
import { LONGEST_RUN, shortRun } from './short-run.js';

test('processes keep their promises to each other, with failover rehash', { timeout: LONGEST_RUN }, async () => {
  expect(await shortRun('rehash')).toEqual({ violations: [], leftOver: [] });
});
