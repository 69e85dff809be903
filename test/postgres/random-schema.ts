// Makes random schemas, and statements for them. Every relation has the columns id, ref and n, so any write fits any.

const SCHEMAS = ['public', 'public', 'Sales Dept', 'from'];
/** Postgres takes these without quotes, though most are keywords. */
const BARE_NAMES = [
  'items',
  'key',
  'view',
  'copy',
  'update',
  'delete',
  'insert',
  'merge',
  'truncate',
  'values',
  'temp',
];
const NAMES = [
  ...BARE_NAMES,
  ...['Items', 'only', 'order', 'select', 'into', 'do', 'Order Line', 'a"b', "it's", 'a.b', 'x;y', '--x', '/*x', '$$'],
  ...['e', 'u', 'a$b$', 'größe', 'Äpfel', '表', 'back\\', 'long_'.repeat(14), 'Long'.repeat(17), 'é'.repeat(40)],
];
const ACTIONS = ['cascade', 'cascade', 'cascade', 'set null', 'set null', 'set default', 'restrict', 'no action'];
const GAPS = ['\n', '\t', '/**/', ' /* it\'s /* nested */ " */ ', " -- it's $$ /*\n", ' --\r'];
/** Each would hide what follows it from a scanner that ended it in the wrong place. */
const STRINGS = [
  ...["'it''s'", "'\\'", "E'\\''", "e'\\\\'", "E'a''\\''", "E'a'\n'\\''", "'--'", "'/*'", "'\"'", "'$$'"],
  ...["$$'$$", '$a$ $$ " $a$', '$é$ $e$ -- $é$', "U&'\\0027'", "N'\\'", "name'\\'"],
];
const ROWS = 'select i, i, i from generate_series(1, 4) i';

export const quoted = (name) => `"${name.replaceAll('"', '""')}"`;

export class RandomSchema {
  /** The statements that make it. */
  definition = [];
  /** The statements that put the first rows back, when triggers and rules are off. */
  refill = [];
  #random;
  #taken = new Set();
  #tables = [];
  #partitions = [];
  #views = [];
  #materialized = [];
  #functions = [];
  #procedures = [];
  #serial = 100;

  constructor(random) {
    this.#random = random;
    this.definition.push('create sequence ids start 1000', 'create schema "Sales Dept"', 'create schema "from"');
    for (let count = 0; count < 9; count++) this.#addTable();
    for (let count = 0; count < 5; count++) this.#addView();
    for (let count = 0; count < 4; count++) this.#addRoutine();
    for (let count = 0; count < 3; count++) this.#addTrigger();
    this.#addRule();
    this.#addPolicy();
    this.#addDefault();
  }

  statement() {
    const write = () => this.#write(this.#target());
    const rowWrite = () => this.#rowWrite(this.#target());
    return this.#random.pick([
      write,
      write,
      write,
      write,
      () => this.#sql`with w as (${rowWrite()} returning id) select ${this.#number()} from w`,
      () => this.#sql`with w (id) as (${rowWrite()} returning id), v as (${rowWrite()}) table w`,
      () => this.#sql`select ${this.#number()}, ${this.#call()}`,
      () => this.#sql`select * from ${this.#call()} f`,
      () => this.#sql`call ${this.#spelled(this.#random.pick(this.#procedures))}(1)`,
      () => this.#sql`select ${this.#number()};${write()};${write()}`,
      () => this.#sql`begin; ${write()}; commit; select 1 / ${this.#random.pick([0, 1])}`,
      () => this.#sql`explain analyze ${rowWrite()}`,
      () => (this.#materialized.length > 0 ? this.#refresh() : write()),
    ])();
  }

  #chance(share) {
    return this.#random() < share;
  }

  #oneOf(...makers) {
    return this.#random.pick(makers)();
  }

  /** Varies the case of keywords and what stands between them. */
  #sql(parts, ...values) {
    const vary = (part) =>
      (this.#chance(0.3) ? part.toUpperCase() : part).replaceAll(' ', () =>
        this.#chance(0.15) ? this.#random.pick(GAPS) : ' ',
      );
    return String.raw({ raw: parts.map(vary) }, ...values);
  }

  #newName(kind = 'relation') {
    for (;;) {
      const [schema, name] = [this.#random.pick(SCHEMAS), this.#random.pick(NAMES)];
      const id = JSON.stringify([kind, schema, name]);
      if (this.#taken.has(id)) continue;
      this.#taken.add(id);
      // Not every keyword that may name a table may name a function.
      return { schema, name, needsQuotes: kind === 'function' && name === 'values' };
    }
  }

  #spelled({ schema, name, needsQuotes }) {
    const canBeBare = !needsQuotes && (BARE_NAMES.includes(name) || /^(e|u|a\$b\$|größe|表|(long_)+|é+)$/.test(name));
    const bare = name.replace(/[a-z]/g, (letter) => (this.#chance(0.3) ? letter.toUpperCase() : letter));
    const last = canBeBare && this.#chance(0.7) ? bare : quoted(name);
    if (schema === 'public' && this.#chance(0.7)) return last;
    return quoted(schema) + this.#random.pick(['.', '.', ' . ', './**/']) + last;
  }

  #number() {
    return this.#chance(0.5) ? '1' : `length(${this.#random.pick(STRINGS)}) + 1`;
  }

  #target() {
    return this.#random.pick([...this.#tables, ...this.#tables, ...this.#partitions, ...this.#views]);
  }

  #call() {
    return `${this.#spelled(this.#random.pick(this.#functions))}(${this.#number()})`;
  }

  #refresh() {
    return this.#sql`refresh materialized view ${this.#spelled(this.#random.pick(this.#materialized))}`;
  }

  #rowWrite(target) {
    const [table, id] = [this.#spelled(target), this.#random.pick([1, 2, 3, 4])];
    const only = this.#chance(0.1) ? 'only ' : '';
    const newId = `${this.#random.pick(['', '-'])}nextval('public.ids')`;
    return this.#oneOf(
      () => this.#sql`insert into ${table} (id, ref) values (${newId}, ${id})`,
      () => this.#sql`insert into ${table} as t select ${newId}, ${id}, ${this.#number()}`,
      () => this.#sql`update ${only}${table} set n = n + ${this.#number()}`,
      () => this.#sql`update ${only}${table} t set id = ${newId} where t.id = ${id}`,
      () => this.#sql`delete from ${only}${table} where id = ${id} and ${this.#number()} > 0`,
    );
  }

  #write(target) {
    if (target.isView || this.#chance(0.6)) return this.#rowWrite(target);
    const [table, id] = [this.#spelled(target), this.#random.pick([1, 2, 3, 4])];
    const change = this.#random.pick(['n = t.n + 1', 'ref = 1']);
    const matched = this.#random.pick([`update set ${change}`, `update set id = -${this.#serial++}`, 'delete']);
    return this.#oneOf(
      () => this.#sql`insert into ${table} as t values (${id}, 1, 0) on conflict (id) do update set ${change}`,
      () =>
        this.#sql`merge into ${table} t using (values (${id}), (${this.#serial++})) s (id) on t.id = s.id
          when matched then ${matched} when not matched then insert values (s.id, 1, 0)`,
      () => this.#sql`truncate ${table} cascade`,
      () =>
        this.#sql`truncate table ${this.#spelled(this.#random.pick(this.#tables))}, ${table} restart identity cascade`,
    );
  }

  #addTable() {
    const table = this.#newName();
    const name = this.#spelled(table);
    const keyed = this.#tables.length > 0 && this.#chance(0.5) ? this.#random.pick(this.#tables) : undefined;
    const key = keyed
      ? `references ${this.#spelled(keyed)} on delete ${this.#random.pick(ACTIONS)} on update ${this.#random.pick(ACTIONS)}`
      : '';
    const create = `create table ${name} (id int primary key, ref int default 1 ${key}, n int default 0)`;
    const plain = this.#tables.filter(({ isPartitioned }) => !isPartitioned);
    if (this.#chance(0.2)) {
      table.isPartitioned = true;
      this.definition.push(`${create} partition by range (id)`);
      this.#addPartitions(table, 3);
    } else if (plain.length > 0 && this.#chance(0.25)) {
      this.definition.push(`${create} inherits (${this.#spelled(this.#random.pick(plain))})`);
    } else {
      this.definition.push(create);
    }
    this.#tables.push(table);
    this.refill.push(`delete from ${table.isPartitioned ? '' : 'only'} ${name}`, `insert into ${name} ${ROWS}`);
  }

  #addPartitions(parent, bound) {
    const [low, high] = [this.#newName(), this.#newName()];
    const isNested = bound === 3 && this.#chance(0.4);
    const create = (partition) => `create table ${this.#spelled(partition)} partition of ${this.#spelled(parent)}`;
    this.definition.push(
      `${create(low)} for values from (minvalue) to (${bound})`,
      `${create(high)} default ${isNested ? 'partition by range (id)' : ''}`,
    );
    this.#partitions.push(low, high);
    if (isNested) this.#addPartitions(high, 4);
  }

  #readable() {
    return this.#spelled(this.#random.pick([this.#target(), this.#target(), ...this.#materialized]));
  }

  /** An expression whose value follows the rows of some relation. */
  #sum() {
    const query = this.#sql`select coalesce(sum(s.id + s.n), 0)::int from ${this.#oneOf(
      () => `${this.#readable()} s`,
      () => `(select 1) one, ${this.#readable()} s`,
      () => `(${this.#readable()} r join ${this.#readable()} s using (id))`,
    )}`;
    if (this.#chance(0.5)) return `(${query})`;
    const name = this.#spelled(this.#newName('function'));
    const body = this.#oneOf(
      () => `language sql as ${this.#literal(query)}`,
      () => `return (${query})`,
      () => `language plpgsql as ${this.#literal(`begin return (${query}); end`)}`,
    );
    this.definition.push(`create function ${name}(x int) returns int stable ${body}`);
    // As a subquery it runs once, and not for each row of each view above it.
    return `(select ${name}(1))`;
  }

  #addView() {
    const view = { ...this.#newName(), isView: true };
    const name = this.#spelled(view);
    if (this.#chance(0.15)) {
      this.definition.push(`create materialized view ${name} as select * from ${this.#readable()}`);
      this.#materialized.push(view);
      return;
    }
    const base = this.#spelled(this.#target());
    if (this.#chance(0.6)) {
      const filter = this.#chance(0.4) ? `where (id + ${this.#sum()}) % 3 > 0` : '';
      this.definition.push(`create view ${name} as select * from ${base} ${filter}`);
    } else {
      this.definition.push(`create view ${name} as select * from ${base} union all select 0, 0, ${this.#sum()}`);
      const run = this.#triggerFunction();
      this.definition.push(`create trigger t instead of insert or update or delete on ${name} for each row ${run}`);
    }
    this.#views.push(view);
  }

  #literal(text) {
    const tag = `$body${this.#serial++}$`;
    return this.#oneOf(
      () => tag + text + tag,
      () => `'${text.replaceAll("'", "''")}'`,
      () => `E'${text.replace(/['\\]/g, '\\$&')}'`,
    );
  }

  /** One statement of PL/pgSQL. */
  #step() {
    const write = this.#write(this.#target());
    if (this.#chance(0.06)) return `execute ${this.#literal(write)};`;
    return this.#oneOf(
      () => `${write};`,
      () => this.#sql`if false then null; else ${write}; end if;`,
      () => this.#sql`for i in 1..1 loop ${write}; end loop;`,
      () => this.#sql`begin perform 1 / 0; exception when division_by_zero then ${write}; end;`,
      () => (this.#functions.length > 0 ? this.#sql`perform ${this.#call()};` : `${write};`),
    );
  }

  #addRoutine() {
    const [routine, procedure] = [this.#newName('function'), this.#newName('function')];
    const body = (result) =>
      this.#oneOf(
        () => `language sql as ${this.#literal(`${this.#rowWrite(this.#target())}; select 1`)}`,
        () => `begin atomic ${this.#rowWrite(this.#random.pick(this.#tables))}; select 1; end`,
        () => `language plpgsql as ${this.#literal(`begin ${this.#step()} return ${result}; end`)}`,
      );
    this.definition.push(
      `create function ${this.#spelled(routine)}(x int) returns int ${body('1')}`,
      `create procedure ${this.#spelled(procedure)}(x int) ${body('')}`,
    );
    this.#functions.push(routine);
    this.#procedures.push(procedure);
  }

  #triggerFunction() {
    const name = this.#spelled(this.#newName('function'));
    const body = `begin if pg_trigger_depth() < 3 then ${this.#step()} end if; return coalesce(new, old); end`;
    this.definition.push(`create function ${name}() returns trigger language plpgsql as ${this.#literal(body)}`);
    return `execute function ${name}()`;
  }

  #addTrigger() {
    const table = this.#spelled(this.#random.pick([...this.#tables, ...this.#partitions]));
    const event = this.#random.pick(['insert', 'update', 'delete', 'update of n', 'insert or delete', 'truncate']);
    const each = event === 'truncate' || this.#chance(0.3) ? 'statement' : 'row';
    const [name, run] = [`t${this.#serial++}`, this.#triggerFunction()];
    this.definition.push(
      each === 'row' && this.#chance(0.2)
        ? `create constraint trigger ${name} after ${event} on ${table} initially deferred for each row ${run}`
        : `create trigger ${name} ${this.#random.pick(['before', 'after'])} ${event} on ${table} for each ${each} ${run}`,
    );
  }

  #addRule() {
    const on = `on ${this.#random.pick(['insert', 'update', 'delete'])} to ${this.#spelled(this.#target())}`;
    const action = this.#chance(0.3) ? `select ${this.#call()}` : this.#rowWrite(this.#random.pick(this.#tables));
    this.definition.push(`create rule r as ${on} do ${this.#random.pick(['also', 'instead'])} ${action}`);
  }

  /** Its function runs as the owner, since a policy that led back to its own table would never end. */
  #addPolicy() {
    const [table, other] = [this.#random.pick(this.#tables), this.#random.pick(this.#tables)];
    let sum = `(select coalesce(sum(id + n), 0) from ${this.#spelled(other)})`;
    if (table === other || this.#chance(0.5)) {
      const body = this.#literal(`select ${this.#sum()}`);
      this.definition.push(`create function visible() returns int stable security definer language sql as ${body}`);
      sum = '(select visible())';
    }
    this.definition.push(
      `alter table ${this.#spelled(table)} enable row level security`,
      `create policy p on ${this.#spelled(table)} using ((id + ${sum}) % 3 > 0)`,
    );
  }

  #addDefault() {
    const [table, counter] = [this.#random.pick(this.#tables), this.#random.pick(this.#tables)];
    const body = this.#literal(`update ${this.#spelled(counter)} set n = n + 1; select 1`);
    this.definition.push(
      `create function counted() returns int language sql as ${body}`,
      `alter table ${this.#spelled(table)} alter n set default counted()`,
    );
  }
}
