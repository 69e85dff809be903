// Random statements on random schemas. The database itself tells which relations each one changed.
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { SEED, seeded } from '../support/random.js';
import { sharedCluster } from '../support/servers.js';
import { quoted, RandomSchema } from './random-schema.js';
import { openWatched, pg, sharedPostgres } from './support.js';

const cluster = sharedCluster();
const postgres = sharedPostgres();

/** Set SCHEMAS for a long run, and SEED for other schemas. */
const SCHEMAS = Number(process.env.SCHEMAS ?? 10);
const ROUNDS = 12;
const STATEMENTS_PER_ROUND = 5;
const SYNTAX_ERROR = '42601';
/** Taken before anything watches, so that the oracle's own queries evict nothing. */
const unwatchedQuery = pg.Client.prototype.query;

async function openOracle(url, schema) {
  const client = new pg.Client({ connectionString: url, options: '-c session_replication_role=replica -c jit=off' });
  await client.connect();
  onTestFinished(() => client.end());
  const query = (sql) => unwatchedQuery.call(client, sql);
  const { rows: relations } = await query(`
    select nspname, relname from pg_class c join pg_namespace n on n.oid = relnamespace
    where relkind in ('r', 'p', 'v', 'm') and nspname !~ '^pg_|^information_schema$' order by c.oid`);
  const contents = relations.map(
    ({ nspname, relname }) =>
      `(select array_agg(r::text order by r::text)::text from ${quoted(nspname)}.${quoted(relname)} r)`,
  );
  const select = `select array[${contents}] as contents`;
  await query(`prepare as_owner as ${select}; prepare as_reader as ${select}`);
  return {
    names: relations.map(({ nspname, relname }) => `${nspname}.${relname}`),
    refill: () => query(schema.refill.join(';')),
    /** Each relation's rows, as its owner sees them and as row policies show them. */
    async contents() {
      const [all, , shown] = await query('execute as_owner; set role pg_read_all_data; execute as_reader; reset role');
      return relations.map((_, at) => `${all.rows[0].contents[at]} ${shown.rows[0].contents[at]}`);
    },
  };
}

const counts = { statements: 0, changing: 0, sparing: 0 };

// Statements that changed nothing would pass, and so would a watcher that always evicted everything.
afterAll(() => {
  expect(counts.changing, 'statements that changed a relation').toBeGreaterThan(counts.statements / 2);
  expect(counts.sparing, 'those of them that left some entry').toBeGreaterThan(counts.changing / 2);
});

test.for(Array.from({ length: SCHEMAS }, (_, number) => number))(
  'in schema %i, each relation that a statement changes is evicted',
  // Deeply nested views make a few schemas slow to read.
  { timeout: 120_000 },
  async (number) => {
    const schema = new RandomSchema(seeded(`${SEED}:${number}`));
    const definition = schema.definition.join(';\n');
    const { store, pool, url } = await openWatched(postgres, definition, { servers: cluster.servers });
    const client = await pool.connect();
    onTestFinished(() => client.release());
    // Triggers and defaults can feed each other without end.
    await client.query("set jit = off; set max_stack_depth = '200kB'; set statement_timeout = '500ms'");
    const oracle = await openOracle(url, schema);
    const { names } = oracle;
    /** Those that had no entry. All have one afterwards. */
    const evicted = async () => {
      const loaded = [];
      await Promise.all(names.map((name) => store.getOrSet(name, () => loaded.push(name), { tables: [name] })));
      return loaded;
    };
    expect(await evicted()).toHaveLength(names.length);

    for (let round = 0; round < ROUNDS; round++) {
      await oracle.refill();
      let before = await oracle.contents();
      expect(await evicted(), 'misses without a statement').toEqual([]);
      for (let step = 0; step < STATEMENTS_PER_ROUND; step++) {
        const sql = schema.statement();
        // Many break a key, or do not suit their relation. They may still have committed a part.
        await client.query(sql).catch(async (error) => {
          expect(error.code, `${error.message} in ${sql}`).not.toBe(SYNTAX_ERROR);
          await client.query('rollback');
        });
        const [loaded, after] = await Promise.all([evicted(), oracle.contents()]);
        const changed = names.filter((_, at) => before[at] !== after[at]);
        const stale = changed.filter((name) => !loaded.includes(name));
        expect(stale, `SEED=${SEED}\n${definition};\n\n${sql}\n`).toEqual([]);
        before = after;
        counts.statements++;
        if (changed.length > 0) counts.changing++;
        if (changed.length > 0 && loaded.length < names.length) counts.sparing++;
      }
    }
  },
);
