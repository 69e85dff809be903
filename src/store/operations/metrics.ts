import type { LossCounts } from '../../values/index.js';
import type { Counters } from '../monitoring/tally.js';
import type { Core } from './core.js';
import type { MemoryMetrics } from './memory/memory-tier.js';

export interface Metrics extends Counters {
  values: LossCounts;
  /** Only if the store has a memory tier. */
  memory?: MemoryMetrics;
  nodes: {
    server: string;
    state: 'up' | 'down';
    /** Commands that wait for its answer. */
    pending: number;
    /** Keys that it has missed a change of, and must delete before it serves them again. */
    journal: number;
  }[];
}

export function metricsOf({ reporter, router, memory, codec }: Core): Metrics {
  const nodes = router.shards.map(({ node, journal }) => ({
    server: node.address,
    state: node.isUp ? ('up' as const) : ('down' as const),
    pending: node.pending,
    journal: journal.size,
  }));
  return {
    ...reporter.tally.counters,
    values: { ...codec.losses.counts },
    ...(memory && { memory: memory.metrics }),
    nodes,
  };
}
