// What is read from the database's catalog. Any role may run this, and it locks none of the application's tables.
import { DELETE, INSERT, ROW_WRITES, TRUNCATE, UPDATE } from './sql/scan.js';

/** Tables, views and functions go by their names alone. Those that share a name count as one. */
export interface CatalogRows {
  relations: [schema: string, name: string, isView: boolean][] | null;
  /** `source` is `null` in a language that is not scanned. */
  functions: [name: string, source: string | null, isVolatile: boolean][] | null;
  /** Reading the relation reads another one, or calls a function. */
  uses: [relation: string, isFunction: boolean, used: string][] | null;
  /** These kinds of write to the relation cause those kinds of write to the target or, with 0, call it. */
  effects: [relation: string, kinds: number, causes: number, target: string][] | null;
  /** Keywords, and the functions that are built in or written in C. */
  harmless: string[];
}

/** Gives the `hash` of the catalog, and its `rows` as JSON unless that hash is `$1`. */
export const CATALOG_QUERY: string = `
with relations as (
  select c.oid, n.nspname, c.relname, c.relkind
  from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = c.relnamespace
  where c.relkind in ('r', 'p', 'v', 'm', 'f') and n.nspname !~ '^pg_' and n.nspname <> 'information_schema'
), functions as (
  select p.oid, p.proname, p.prosrc, p.provolatile, l.lanname,
    n.nspname !~ '^pg_' and n.nspname <> 'information_schema' and l.lanname not in ('c', 'internal') as is_scanned
  from pg_catalog.pg_proc p
  join pg_catalog.pg_namespace n on n.oid = p.pronamespace
  join pg_catalog.pg_language l on l.oid = p.prolang
  where n.nspname !~ '^pg_(toast_)?temp_'
), parts as (
  select 'pg_rewrite'::regclass as class, oid, ev_class as owner, ev_type = '1' as is_read from pg_catalog.pg_rewrite
  union all select 'pg_policy'::regclass, oid, polrelid, true from pg_catalog.pg_policy
  union all select 'pg_attrdef'::regclass, oid, adrelid, false from pg_catalog.pg_attrdef
  union all select 'pg_constraint'::regclass, oid, conrelid, false from pg_catalog.pg_constraint where contype = 'c'
  union all select 'pg_trigger'::regclass, oid, tgrelid, false from pg_catalog.pg_trigger where tgqual is not null
), mentions as (
  select distinct o.relname as owner, o.relkind, p.class, p.is_read, d.refclassid, d.refobjid
  from parts p join relations o on o.oid = p.owner
  join pg_catalog.pg_depend d on d.classid = p.class and d.objid = p.oid
  where not (d.refclassid = 'pg_class'::regclass and d.refobjid = p.owner and d.deptype <> 'n')
), named as (
  select m.*, false as is_function, r.relname as name
  from mentions m join pg_catalog.pg_class r on m.refclassid = 'pg_class'::regclass and r.oid = m.refobjid
  where r.relkind in ('r', 'p', 'v', 'm', 'f')
  union all select m.*, true, f.proname
  from mentions m join pg_catalog.pg_proc f on m.refclassid = 'pg_proc'::regclass and f.oid = m.refobjid
), sources as (
  select proname, provolatile = 'v' as is_volatile, case
    when lanname not in ('sql', 'plpgsql') then null
    when prosrc = '' then substr(pg_get_functiondef(oid), length('CREATE '))
    else prosrc
  end as source from functions where is_scanned
  -- What the defaults of a function's arguments call, and what an aggregate does.
  union select caller.proname, false, format('select %I()', callee.proname)
  from pg_catalog.pg_depend d
  join functions caller on caller.oid = d.objid join functions callee on callee.oid = d.refobjid
  where d.classid = 'pg_proc'::regclass and d.refclassid = 'pg_proc'::regclass and callee.is_scanned
), inheritance as (
  select p.relname as parent, c.relname as child
  from pg_catalog.pg_inherits i
  join pg_catalog.pg_class p on p.oid = i.inhparent join pg_catalog.pg_class c on c.oid = i.inhrelid
  where c.relkind in ('r', 'p', 'f') and c.relpersistence <> 't'
), foreign_keys as (
  select p.relname as parent, c.relname as child, k.confdeltype, k.confupdtype
  from pg_catalog.pg_constraint k
  join pg_catalog.pg_class p on p.oid = k.confrelid join pg_catalog.pg_class c on c.oid = k.conrelid
  where k.contype = 'f' and c.relpersistence <> 't'
), uses as (
  select owner, is_function, name from named where is_read and relkind <> 'm' and (is_function or name <> owner)
  union select parent, false, child from inheritance
), effects (relation, kinds, causes, target) as (
  select owner, ${ROW_WRITES | TRUNCATE}, 0, name from named where is_function
  union select owner, ${ROW_WRITES}, ${ROW_WRITES}, name from named
    where not is_function and class = 'pg_rewrite'::regclass
  union select parent, kind, kind, child from inheritance, unnest(array[${INSERT}, ${DELETE}, ${TRUNCATE}]) kind
  union select parent, ${UPDATE}, ${ROW_WRITES}, child from inheritance
  union select parent, ${TRUNCATE}, ${TRUNCATE}, child from foreign_keys
  union select parent, ${DELETE}, ${DELETE}, child from foreign_keys where confdeltype = 'c'
  union select parent, ${DELETE}, ${UPDATE}, child from foreign_keys where confdeltype in ('n', 'd')
  union select parent, ${UPDATE}, ${UPDATE}, child from foreign_keys where confupdtype in ('c', 'n', 'd')
  -- The default of a column's domain.
  union select r.relname, ${ROW_WRITES}, 0, f.proname
    from pg_catalog.pg_depend d
    join functions f on f.oid = d.refobjid join pg_catalog.pg_attribute a on a.atttypid = d.objid
    join relations r on r.oid = a.attrelid
    where d.classid = 'pg_type'::regclass and d.refclassid = 'pg_proc'::regclass and f.is_scanned
  union select r.relname, t.tgtype::int, 0, f.proname
    from pg_catalog.pg_trigger t
    join pg_catalog.pg_class r on r.oid = t.tgrelid join pg_catalog.pg_proc f on f.oid = t.tgfoid
    where not f.proname ~ '^RI_FKey_' and r.relpersistence <> 't'
), catalog as (
  select json_build_object(
    'relations', (select json_agg(json_build_array(nspname, relname, relkind = 'v') order by oid) from relations),
    'functions', (select json_agg(json_build_array(proname, source, is_volatile) order by s) from sources s),
    'uses', (select json_agg(json_build_array(owner, is_function, name) order by u) from uses u),
    'effects', (select json_agg(json_build_array(relation, kinds, causes, target) order by e) from effects e),
    'harmless', (select json_agg(word order by word) from (
      select word from pg_get_keywords() union select proname::text from functions where not is_scanned) words)
  )::text as text
), hashed as (
  select text, encode(sha256(convert_to(text, 'UTF8')), 'hex') as hash from catalog offset 0
)
select hash, case when hash <> $1 then text end as rows from hashed`;
