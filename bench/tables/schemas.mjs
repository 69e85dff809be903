// The SQL that makes the two databases, and the statements that are measured.

export const SELECT = 'select id, name, stock from products where id = $1';
export const UPDATE = 'update products set stock = stock + 1 where id = $1';

export const shopSchema = ({ keys }) => `
create table products (id int primary key, name text not null, stock int not null);
create table prices (id int primary key, cents int not null);
create table sales (product_id int not null);
insert into products select id, 'Product ' || id, 0 from generate_series(0, ${keys - 1}) id;
insert into prices select id, 499 from products;
analyze products, prices`;

/**
 * Tables in chains of ten, in which a delete cascades. Each chain has a view, and a trigger with its own function.
 * The block commits as it goes, since one transaction cannot hold the locks of thousands of tables.
 */
export const largeSchema = ({ tables }) => `
do $$ begin
  for n in 0..${tables - 1} loop
    execute format('create table t%s (id int primary key, amount int, parent_id int %s)', n,
      case when n % 10 > 0 then format('references t%s on delete cascade', n - 1) end);
    if n % 10 = 9 then
      execute format('create view v%s as select c.id, p.amount from t%1$s c join t%s p on p.id = c.parent_id', n, n - 1);
      execute format('create function f%s() returns trigger language plpgsql as %L', n,
        format('begin update t%s set amount = amount + 1 where id = new.parent_id; return new; end', n - 1));
      execute format('create trigger count_child after insert on t%s for each row execute function f%1$s()', n);
    end if;
    if n % 50 = 49 then commit; end if;
  end loop;
end $$`;

/** Autovacuum would do this within a minute, and so change the plan of the watcher's query between two readings. */
export const ANALYZE_CATALOG =
  'analyze pg_class, pg_namespace, pg_proc, pg_depend, pg_constraint, pg_trigger, pg_rewrite, pg_attribute, pg_type';
