// npm run soak
import { SEED } from '../support/random.js';
import { runChaos } from './chaos.js';

for (const failover of ['none', 'rehash']) {
  const result = await runChaos({ seed: SEED, operations: 1_000_000, faults: 200, failover });
  console.log({ seed: SEED, failover, ...result });
  if (result.violations.length > 0) process.exitCode = 1;
}
