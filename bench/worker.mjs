// One subject in a process of its own. Its workload's driver fills the cache, then runs a round whenever it is asked to.
import { mkdirSync, writeFileSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import { dirname } from 'node:path';
import { serve } from './processes.mjs';

const settings = JSON.parse(process.argv[2]);
const { prepare } = await import(`./${settings.workload.driver}/driver.mjs`);
const { round, verify } = await prepare(settings);
const inspector = new Session();

serve({
  async round(milliseconds) {
    const cpuBefore = process.cpuUsage();
    const sample = await round(milliseconds);
    const { user, system } = process.cpuUsage(cpuBefore);
    await verify?.(sample);
    return { ...sample, cpu: (user + system) / sample.calls, memory: process.resourceUsage().maxRSS / 1024 };
  },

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
