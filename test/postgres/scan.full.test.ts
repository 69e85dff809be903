// What a statement is taken to read and write, by the catalog of a real database, and what finding that out costs.
import { EventEmitter } from 'node:events';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { Catalog } from '../../src/postgres/catalog.js';
import { CATALOG_QUERY } from '../../src/postgres/catalog-query.js';
import { watchPostgres } from '../../src/postgres/index.js';
import { scan } from '../../src/postgres/sql/scan.js';
import { openStore, sharedCluster } from '../support/servers.js';
import { pg, sharedPostgres } from './support.js';

const cluster = sharedCluster();
const postgres = sharedPostgres();

const SCHEMA = `
  create table counter (n int);
  insert into counter values (0);
  create table brand (id int primary key, name text);
  create table product (id int primary key, brand int, price numeric, made date, execute boolean, import int);
  create table offer (brand int);
  insert into product values (1, 1, 1);
  create function bump(step numeric) returns int language sql as 'update counter set n = n + 1 returning n';

  create view bumping as select bump(1);
  create table with_default (n int default bump(1));
  create table with_check (n int check (bump(n) > 0));
  create table with_condition (n int);
  create function nothing() returns trigger language plpgsql as 'begin return new; end';
  create trigger t before insert on with_condition for each row when (bump(1) > 0) execute function nothing();
  create domain ticket as int default bump(1);
  create table with_domain (n ticket);
  create function by_stable() returns int stable language sql as 'select bump(1)';
  create function by_argument(n int default bump(1)) returns int language sql as 'select n';
  create function by_cursor() returns void language plpgsql as $$
    declare c refcursor; begin open c for update counter set n = n + 1 returning n; move c; end $$;
  create function by_loop() returns void language plpgsql as $$
    declare r record; begin for r in update counter set n = n + 1 returning n loop end loop; end $$;
  create function by_step(int, int) returns int language sql as 'select bump(1)';
  create aggregate by_aggregate(int) (sfunc = by_step, stype = int);

  create table hidden (n int);
  create function size_of(name text) returns int stable language plpgsql as $$
    declare size int; begin execute format('select count(*) from %I', name) into size; return size; end $$;
  create view sizes as select size_of('hidden');`;

let client: InstanceType<typeof pg.Client>;
let reading: { rows: { rows: string }[] };
let catalog: Catalog;

beforeAll(async () => {
  client = new pg.Client({ connectionString: postgres.url });
  await client.connect();
  await client.query(SCHEMA);
  reading = await client.query(CATALOG_QUERY, ['']);
  catalog = new Catalog(JSON.parse(reading.rows[0].rows), []);
});
afterAll(() => client.end());

/** Runs it and undoes it, so that each case is known to be SQL that does what its test says. */
async function changes(sql, relation) {
  const content = async () => JSON.stringify((await client.query(`table ${relation}`)).rows);
  await client.query('begin');
  try {
    const before = await content();
    await client.query(sql);
    return before !== (await content());
  } finally {
    await client.query('rollback');
  }
}

const evictedBy = (sql) => catalog.effectOf(scan(sql)).changes;

describe('a write is found', () => {
  test.each([
    'UPDATE"counter"SET n=1',
    'update only (public . counter) set n = 1',
    'update/**/postgres.public.counter * set n = 1',
    'update U&"c\\006funter" set n = 1',
    'truncate only offer, counter',
    'with a as (select 1), b as materialized (delete from counter returning n) select * from a',
    'merge into counter using product on true when matched then delete',
    'explain (analyze) delete from counter',
    'copy (delete from counter returning n) to stdout',
    'create temp table moved as with gone as (delete from counter returning n) table gone',
    'declare c cursor for select bump(1); fetch c',
    'do $$ begin delete from counter; end $$',
    "select '\\'; delete from counter; --'",
    "select E'\\'', E'a'\n'\\''; delete from counter; --'",
    "select date'2020-01-01', name'\\'; delete from counter; --'",
    'select 1 as a$$; delete from counter; --$$',
    "select $a$ $b$ ' $a$; delete from counter; --'",
    "select 1 /* /* */ ' */; delete from counter; --'",
    'select 1 --\r; delete from counter',
    'select bump(0.5)',
    'select bump(.5)',
    'select bump /* now */ (step => 1)',
    'select * from product, bumping',
    'select * from (select round(.5)) half, bumping',
    'insert into with_default default values',
    'insert into with_check values (1)',
    'insert into with_condition values (1)',
    'insert into with_domain default values',
    'select by_stable()',
    'select by_argument()',
    'select by_loop()',
    'select by_cursor()',
    'select by_aggregate(id) from product',
  ])('in %j', async (sql) => {
    expect(await changes(sql, 'counter')).toBe(true);
    expect(evictedBy(sql)).toContainEqual(expect.stringMatching(/^(counter|\*)$/));
  });

  test.each(['invoice', 'comment', 'version'])('to a table %j, which another process has just made', async (name) => {
    await client.query(`create table ${name} (n int)`);
    const sql = `insert into ${name} values (1)`;
    expect(await changes(sql, name)).toBe(true);
    expect(catalog.effectOf(scan(sql))).toMatchObject({ changes: expect.arrayContaining([name]), unknown: [name] });
  });

  test('to a table that a view reads by dynamic SQL', async () => {
    const sql = 'insert into hidden values (1)';
    expect(await changes(sql, 'sizes')).toBe(true);
    expect(evictedBy(sql)).toContainEqual(expect.stringMatching(/^(sizes|\*)$/));
  });
});

test.each([
  'insert into product (id) values (2) on conflict (id) do update set brand = excluded.brand returning "id"',
  'insert into product (id) select brand from offer on conflict do nothing',
  'update product set price = case when price = 1 then 2 else 3 end from brand where brand.id = product.brand',
  'delete from product using brand where brand.id = product.brand',
  'merge into product p using brand b on p.id = b.id when matched then update set price = 1',
  'merge into product p using brand b on p.id = b.id when matched then do nothing',
])('%j writes one table, and leaves the schema alone', async (sql) => {
  expect(await changes(sql, 'brand')).toBe(false);
  const { changes: evicted, changesSchema } = catalog.effectOf(scan(sql));
  expect([evicted.filter((name) => name !== 'sizes'), changesSchema]).toEqual([['product'], false]);
});

test.each([
  'SELECT "Product"."id" AS "Product_id", "Product"."brand" AS "brand" FROM "product" "Product" WHERE ("Product"."id" IN (1, 2)) LIMIT 1',
  'SELECT "public"."product"."id", "public"."product"."brand" FROM "public"."product" WHERE 1=1 ORDER BY "public"."product"."id", "public"."product"."brand" OFFSET 0',
  'SELECT "brand"."id" AS "brand.id" FROM "product" AS "brand" FOR UPDATE OF "brand" SKIP LOCKED',
  'select "id", "brand", "execute" from "product" for no key update nowait',
  `select coalesce(json_agg(json_build_array("id", "brand")), '[]'::json) from (select * from "product" limit 1) "p"`,
  'select distinct on (brand) id, brand, rank() over (partition by id, brand order by made) from product',
  'select count(*) filter (where brand > 0), brand from product group by id, brand',
  'select extract(year from made), brand from product',
  'select p.execute, p.import, 1 as update from product p',
  'select * from product where id = any(array[1, brand])',
  'select * from product join unnest(array[1]) as u (brand) on true',
  "select 'delete from brand', $$drop table offer$$ from product -- join brand",
  'select * from product a join product b using (brand)',
  'select * from product p where p.id is distinct from p.brand',
  'select id is not distinct from 1, brand from product',
  'select id, execute from product',
  'select case when id = 1 then import else 0 end from product',
])('%j reads one table, and writes none', async (sql) => {
  expect(await changes(sql, 'product')).toBe(false);
  expect([catalog.readsBeyond(scan(sql), []), evictedBy(sql)]).toEqual([['product'], []]);
});

describe('the time to scan grows no faster than the text', () => {
  const [SMALL, LARGE] = [250_000, 10_000_000];
  /** Linear is 40 times as long, and quadratic 1,600. */
  const MOST_TIMES = 300;
  const filled = (unit, size) => unit.repeat(size / unit.length);

  /** In milliseconds of the processor's time, to which other processes add little. */
  function timeToScan(shape, size) {
    const sql = Buffer.from(`delete from first; ${shape(size)}; delete from last`).toString();
    const start = process.cpuUsage();
    const { writes } = scan(sql);
    const { user, system } = process.cpuUsage(start);
    return { time: (user + system) / 1000, written: [...writes.keys()] };
  }

  test.each([
    ['a long string', true, (size) => `'${filled('x', size)}'`],
    ['a string of escapes', true, (size) => `E'${filled("a\\'b", size)}'`],
    ['a name of quotes', true, (size) => `"${filled('a name with ""quotes', size)}"`],
    ['a long word', true, (size) => filled('Abcdefghijklmnopqrst', size)],
    ['many values', true, (size) => `values ${filled("($1234, 'some text', 12.5), ", size)}`],
    ['nested parentheses', true, (size) => filled('(some_long_column + ', size * 0.95) + filled(')', size * 0.05)],
    ['nested comments', true, (size) => filled('/* ', size / 2) + filled('*/ ', size / 2)],
    ['dollar signs', true, (size) => filled('$$ $ $1 $a$ $b$ $$ ', size)],
    ['dollar quotes that never begin', true, (size) => filled(`$${'a'.repeat(30)} `, size)],
    ['near ends of a dollar quote', true, (size) => `$aaab$${filled('$aaaa', size)} $aaab$`],
    ['an unclosed string', false, (size) => `'${filled("it''s a long string ", size)}`],
    ['an unclosed name', false, (size) => `"${filled('a', size)}`],
    ['unclosed comments', false, (size) => filled('/* ', size)],
    ['an unclosed dollar quote', false, (size) => `$a$${filled('$b$ ', size)}`],
  ])('for %s', (_, isClosed, shape) => {
    const [small, large] = [timeToScan(shape, SMALL), timeToScan(shape, LARGE)];
    expect(large.written).toEqual(isClosed ? ['first', 'last'] : ['first']);
    expect(large.time).toBeLessThan(Math.max(small.time, 2) * MOST_TIMES);
  });
});

describe('what is remembered of statements is bounded', () => {
  setFlagsFromString('--expose-gc');
  const collectGarbage = runInNewContext('gc');
  const MB = 2 ** 20;

  function heapUsed() {
    collectGarbage();
    return process.memoryUsage().heapUsed;
  }

  /** A driver that answers at once, with the real catalog. Sending this much to Postgres would take too long. */
  async function watchedStub() {
    class Client extends EventEmitter {
      connectionParameters = {};
      connection = Object.assign(new EventEmitter(), { stream: {} });
      getStartupConf() {}
      async connect() {}
      async end() {}
      async query() {
        this.connection.emit('readyForQuery', { status: 'I' });
        return reading;
      }
    }
    const store = openStore({ servers: cluster.servers });
    onTestFinished(watchPostgres({ Client, Pool: class {} }, store));
    const stub = new Client();
    await stub.query('delete from counter');
    expect(Object.keys(store.metrics().tables)).toContain('counter');
    return stub;
  }

  const padded = (sql, size) => Buffer.from(`${sql} -- `.padEnd(size, 'x')).toString();

  // Keeping all would take over 50 MB in each case.
  test.each([
    ['short reads', 60_000, (n) => `select * from product where id = ${n}`],
    ['long reads', 1000, (n) => padded(`select ${n} from product`, 90_000)],
    ['long reads with unknown functions', 150, (n) => padded(`select an_unknown_function_${n}()`, 500_000)],
    ['long writes to temporary tables', 150, (n) => padded(`delete from a_temporary_table_${n}`, 500_000)],
  ])('after many distinct %s', async (_, count, statement) => {
    const stub = await watchedStub();
    const before = heapUsed();
    for (let n = 0; n < count; n++) await stub.query(statement(n));
    expect((heapUsed() - before) / MB).toBeLessThan(20);
  });
});
