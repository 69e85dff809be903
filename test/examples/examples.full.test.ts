import { expect, test } from 'vitest';
import { run } from '../support/processes.js';

const example = (name, env = {}) => run(process.execPath, ['scripts/example.mjs', name], { env });

test.each([
  ['nest', /miss .*Ada.*\n.*hit .*Ada.*\n.*\n.*miss again .*Grace/],
  ['fastify', /"HIT"\n.*\n.*miss again .*Grace/],
  ['keyv', /the cart .* undefined\n.*the price .* 4\n/],
  ['memory-tier', /database.*Ada.*\n.*from memory.*Ada.*\n.*\n.*within maxAge.*Ada.*\n.*after maxAge.*Grace/],
  ['opentelemetry', /getOrSet: miss.*\n.*getOrSet: hit.*\n.*memcached_ring.hits: 1\n/s],
])('the example %s runs to its end', async (name, output) => {
  expect(await example(name)).toEqual({ code: 0, stderr: '', stdout: expect.stringMatching(output) });
});

test.each([
  ['memcached', {}],
  ['embedded', { PATH: '/nonexistent' }],
])('the tour runs on the %s engine, and answers with a node stopped', async (engine, env) => {
  const story = `on the ${engine} engine.*miss .absent.*Fastify .*Grace.*miss .invalidated.*3000 of 3000.*miss .outage.*Nest still answers.*Grace.*[12]\\d{3} of 3000`;
  expect(await example('tour', env)).toMatchObject({ code: 0, stdout: expect.stringMatching(new RegExp(story, 's')) });
});
