// One subject in a process of its own. Its workload's driver fills the cache, then runs a round whenever it is asked to.
import { mkdirSync, writeFileSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import { dirname } from 'node:path';
import { GCProfiler, getHeapStatistics } from 'node:v8';
import { serve } from './processes.mjs';

const settings = JSON.parse(process.argv[2]);
const { prepare } = await import(`./${settings.workload.driver}/driver.mjs`);
const { round, verify, countRoundTrips } = await prepare(settings);
const inspector = new Session();

serve({
  async round(milliseconds) {
    const cpuBefore = process.cpuUsage();
    const sample = await round(milliseconds);
    const { user, system } = process.cpuUsage(cpuBefore);
    await verify?.(sample);
    return { ...sample, cpu: (user + system) / sample.calls, memory: process.resourceUsage().maxRSS / 1024 };
  },

  /** The bytes that a call takes on V8's heap: what the heap grew by in one more round, and what was collected. */
  async allocation(milliseconds) {
    const collections = new GCProfiler();
    collections.start();
    const before = getHeapStatistics().used_heap_size;
    const sample = await round(milliseconds);
    const grown = getHeapStatistics().used_heap_size - before;
    const freedIn = ({ beforeGC, afterGC }) =>
      beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize;
    const freed = collections.stop().statistics.reduce((sum, each) => sum + freedIn(each), 0);
    await verify?.(sample);
    return (grown + freed) / sample.calls;
  },

  countRoundTrips,

  async startProfile() {
    inspector.connect();
    await inspector.post('Profiler.enable');
    await inspector.post('Profiler.start');
  },

  async saveProfile(path) {
    const { profile } = await inspector.post('Profiler.stop');
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, JSON.stringify(profile));
  },
});
