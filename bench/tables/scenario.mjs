// What `tables` and the watcher cost, on a real Postgres.
import { forEachNumber } from '../callers.mjs';
import { median, summarize } from '../figures.mjs';
import { startProcess } from '../processes.mjs';
import { withServers } from '../servers.mjs';
import { connect } from './open.mjs';
import { ANALYZE_CATALOG, largeSchema, shopSchema } from './schemas.mjs';

const SERVER_TIME = `
select sum(total_plan_time + total_exec_time) as time from pg_stat_statements
where dbid = (select oid from pg_database where datname = 'large') and query like '%pg_catalog.pg_class%'`;

export async function measureTables(plan) {
  const { tsImport } = await import('tsx/esm/api');
  const { startPostgres } = await tsImport('../../test/support/postgres.ts', import.meta.url);
  const { url, stop } = await startPostgres();
  let admin;
  try {
    admin = await connect(url);
    await admin.query(shopSchema(plan));
    const [version] = (await admin.query('show server_version')).rows[0].server_version.split(' ');
    return await withServers(plan, async ({ servers }) => {
      const settings = { ...plan, servers, url };
      const figures = { plan, version };
      const steps = [
        async () => ({ pairs: await measurePairs(settings), ...(await count(settings)) }),
        // Last, since Postgres goes on tidying up after so many new tables.
        async () => ({ catalog: await measureCatalog(settings, admin) }),
      ];
      await forEachNumber(steps.length, plan.stepsAtOnce, async (at) => Object.assign(figures, await steps[at]()));
      return figures;
    });
  } finally {
    await admin?.end();
    await stop();
  }
}

/** Runs `work` with a process of the script for each of the settings, and stops them afterwards. */
async function withProcesses(script, settingsOfEach, work, options) {
  const processes = settingsOfEach.map((settings) => startProcess(new URL(script, import.meta.url), settings, options));
  try {
    await Promise.all(processes.map(({ ready }) => ready));
    return await work(...processes);
  } finally {
    await Promise.all(processes.map(({ stop }) => stop()));
  }
}

function measurePairs(settings) {
  const { comparisons, warmUpRounds, rounds, roundTime } = settings;
  const sides = [true, false].map((isWatched) => ({ ...settings, isWatched }));
  return withProcesses('timed.mjs', sides, async (...workers) => {
    const pairs = [];
    for (const comparison of comparisons) {
      for (const { ask } of workers) await ask('prepare', comparison);
      const samples = [[], []];
      for (let round = 0; round < warmUpRounds + rounds; round++) {
        // Each side goes first in every other round, so that neither always inherits what Postgres has left to do.
        for (const at of round % 2 ? [1, 0] : [0, 1]) samples[at].push(await workers[at].ask('round', roundTime));
      }
      const [watched, plain] = samples.map((each) => summarize(comparison.title, each.slice(warmUpRounds)));
      pairs.push({ title: comparison.title, watched, plain });
    }
    return pairs;
  });
}

function count(settings) {
  return withProcesses('counted.mjs', [settings], async ({ ask }) => {
    const trips = await ask('roundTrips');
    const hitRates = [];
    for (const share of settings.writeShares) hitRates.push(await ask('hitRates', share));
    return { trips, hitRates };
  });
}

/** Gives the medians of several new processes, for the first reading and for a later one. */
async function measureCatalog(settings, admin) {
  const url = new URL('large', settings.url).href;
  await admin.query('create extension pg_stat_statements');
  await admin.query('create database large');
  const owner = await connect(url);
  try {
    await owner.query(largeSchema(settings));
    await owner.query(ANALYZE_CATALOG);
  } finally {
    await owner.end();
  }
  await admin.query('alter database large set pg_stat_statements.track_planning = on');

  const samples = { first: [], again: [] };
  async function takeSamples({ ask }) {
    for (const [reading, taken] of Object.entries(samples)) {
      await admin.query('select pg_stat_statements_reset()');
      const sample = await ask(reading);
      const { time } = (await admin.query(SERVER_TIME)).rows[0];
      if (time === null) throw new Error('pg_stat_statements has no reading of the catalog.');
      taken.push({ ...sample, serverTime: time });
    }
    await ask('verify');
  }
  for (let at = 0; at < settings.starts; at++) {
    const own = { ...settings, url, namespace: `catalog-${at}` };
    await withProcesses('catalog.mjs', [own], takeSamples, { execArgv: ['--expose-gc'] });
  }
  const mediansOf = (taken) =>
    Object.fromEntries(Object.keys(taken[0]).map((figure) => [figure, median(taken.map((each) => each[figure]))]));
  return { first: mediansOf(samples.first), again: mediansOf(samples.again) };
}
