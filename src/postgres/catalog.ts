// Follows what a statement says through the database's views, keys, partitions, policies, triggers and functions.
import { ALL_TABLES } from '../store/format/keyspace.js';
import type { CatalogRows } from './catalog-query.js';
import { LIKE_A_TABLE, Scan, scan } from './sql/scan.js';

/** What running a statement may do. */
export interface Effect {
  /** The tables and views whose rows may look different afterwards, or `ALL_TABLES` alone. */
  changes: readonly string[];
  changesSchema: boolean;
  /** The names that it writes or calls, and that the catalog does not have. */
  unknown: readonly string[];
}

interface Relation {
  schemas: Set<string>;
  /** Whether it has no rows of its own, in any schema. */
  isView: boolean;
  /** What reading it reads and calls. */
  uses: Scan;
  effects: NonNullable<CatalogRows['effects']>;
}

/** One reading of the catalog. */
export class Catalog {
  readonly #relations = new Map<string, Relation>();
  /** A body is scanned when it is first needed, since an extension may bring a thousand. */
  readonly #sources = new Map<string, NonNullable<CatalogRows['functions']>>();
  readonly #bodies = new Map<string, Scan[]>();
  /** Those that may read any table. */
  readonly #opaqueBodies = new WeakSet<Scan>();
  readonly #harmless: Set<string>;
  /**
   * For each relation, those that show its rows: views, parents, and tables whose policies read it.
   * Under `ALL_TABLES` are those that may show the rows of any.
   */
  readonly #shownBy = new Map<string, string[]>();
  readonly #ignored: ReadonlySet<string>;
  readonly #effects = new WeakMap<Scan, Effect>();

  constructor(rows: CatalogRows, ignore: readonly string[]) {
    for (const [schema, name, isView] of rows.relations ?? []) {
      const relation = this.#relations.get(name) ?? { schemas: new Set(), isView, uses: new Scan(), effects: [] };
      relation.schemas.add(schema);
      relation.isView &&= isView;
      this.#relations.set(name, relation);
    }
    for (const row of rows.functions ?? []) addTo(this.#sources, row[0], row);
    for (const row of rows.effects ?? []) this.#relations.get(row[0])?.effects.push(row);
    for (const [name, isFunction, used] of rows.uses ?? []) {
      this.#relations.get(name)?.uses[isFunction ? 'calls' : 'reads'].add(used);
    }
    this.#harmless = new Set(rows.harmless);
    for (const [name, { uses }] of this.#relations) {
      for (const used of this.#readsOf(uses)) addTo(this.#shownBy, used, name);
    }
    this.#ignored = new Set(ignore.map((name) => this.tableNamed(name) ?? name));
  }

  get names(): Iterable<string> {
    return this.#relations.keys();
  }

  /** The bare name of a relation, given with its schema or without. */
  tableNamed(name: string): string | undefined {
    if (this.#relations.has(name)) return name;
    const dot = name.indexOf('.');
    const table = name.slice(dot + 1);
    return this.#relations.get(table)?.schemas.has(name.slice(0, dot)) ? table : undefined;
  }

  isIgnored(table: string): boolean {
    return this.#ignored.has(table);
  }

  effectOf(statement: Scan): Effect {
    let effect = this.#effects.get(statement);
    if (!effect) {
      effect = this.#follow(statement);
      this.#effects.set(statement, effect);
    }
    return effect;
  }

  /** The relations that the statement reads, and whose changes would reach none of the named ones. */
  readsBeyond(statement: Scan, named: readonly string[]): string[] {
    const visited = new Set<string>();
    const isCovered = (name: string): boolean => {
      if (name === ALL_TABLES || visited.has(name)) return true;
      if (this.#withThoseThatShow([name]).some((each) => named.includes(each))) return true;
      const { isView, uses } = this.#relations.get(name)!;
      // Views of one name in two schemas may read each other.
      visited.add(name);
      const isMadeOfCovered = isView && this.#readsOf(uses).every(isCovered);
      visited.delete(name);
      return isMadeOfCovered;
    };
    return this.#readsOf(statement).filter((name) => !isCovered(name));
  }

  #follow(statement: Scan): Effect {
    const written = new Map<string, number>();
    const unknown = new Set<string>();
    // Iterating a set also visits what is added to it on the way.
    const scans = new Set([statement]);
    const add = (more: Scan | undefined): unknown => more && scans.add(more);
    let isDynamic = false;
    let changesSchema = false;
    for (const each of scans) {
      isDynamic ||= each.isDynamic;
      changesSchema ||= each.changesSchema;
      for (const name of each.reads) add(this.#relations.get(name)?.uses);
      for (const name of each.calls) this.#bodiesOf(name).forEach(add);
      const writes = [...each.writes];
      for (const [name, kinds] of writes) {
        const [relation, before] = [this.#relations.get(name), written.get(name) ?? 0];
        if ((kinds & ~before) === 0 || (!relation && LIKE_A_TABLE.has(name))) continue;
        written.set(name, before | kinds);
        if (!relation) unknown.add(name);
        add(relation?.uses);
        for (const [, when, causes, target] of relation?.effects ?? []) {
          if ((when & kinds) === 0) continue;
          if (causes) writes.push([target, causes]);
          else this.#bodiesOf(target).forEach(add);
        }
      }
    }
    for (const name of statement.calls) {
      if (!this.#sources.has(name) && !this.#harmless.has(name) && !this.#relations.has(name)) unknown.add(name);
    }
    if (isDynamic || changesSchema) return { changes: [ALL_TABLES], changesSchema, unknown: [] };
    const showingAny = written.size > 0 ? (this.#shownBy.get(ALL_TABLES) ?? []) : [];
    const changes = this.#withThoseThatShow([...written.keys(), ...showingAny]).filter(
      (name) => !this.#ignored.has(name),
    );
    return { changes, changesSchema, unknown: [...unknown] };
  }

  /** The relations that it reads itself, or through functions. `ALL_TABLES` is among them if that cannot be told. */
  #readsOf(statement: Scan): string[] {
    const [scans, reads] = [new Set([statement]), new Set<string>()];
    for (const each of scans) {
      if (this.#opaqueBodies.has(each)) reads.add(ALL_TABLES);
      for (const name of each.reads) if (this.#relations.has(name)) reads.add(name);
      for (const name of each.calls) for (const body of this.#bodiesOf(name)) scans.add(body);
    }
    return [...reads];
  }

  #withThoseThatShow(names: Iterable<string>): string[] {
    const all = new Set(names);
    for (const name of all) for (const shower of this.#shownBy.get(name) ?? []) all.add(shower);
    return [...all];
  }

  #bodiesOf(name: string): Scan[] {
    const sources = this.#sources.get(name);
    if (sources && !this.#bodies.has(name)) {
      const bodies = sources.map(([, source, isVolatile]) => {
        const body = scan(source ?? '');
        if (body.isDynamic || source === null) this.#opaqueBodies.add(body);
        // Postgres lets only a volatile function write.
        body.isDynamic = isVolatile && this.#opaqueBodies.has(body);
        return body;
      });
      this.#bodies.set(name, bodies);
    }
    return this.#bodies.get(name) ?? [];
  }
}

/** What a statement may do while there is no catalog to ask. Any function may write. */
export function effectInDoubt({ writes, calls, isDynamic, changesSchema }: Scan): Effect {
  const mayWrite = writes.size > 0 || calls.size > 0 || isDynamic || changesSchema;
  return { changes: mayWrite ? [ALL_TABLES] : [], changesSchema, unknown: [] };
}

function addTo<T>(lists: Map<string, T[]>, key: string, item: T): void {
  if (!lists.get(key)?.push(item)) lists.set(key, [item]);
}
