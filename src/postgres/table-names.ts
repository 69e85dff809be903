// Checks the names in the option `tables` against the catalogs.
import { performance } from 'node:perf_hooks';
import { show } from '../base/errors.js';
import type { TableProblem, TableWatcher } from '../store/index.js';
import type { Catalog } from './catalog.js';
import type { Database } from './database.js';

/** If calls have named tables for this long and no query was seen, the application's queries go another way. */
const FIRST_QUERY_WITHIN = 10_000;
const SUGGESTIONS = 3;
const NO_QUERY_SEEN =
  'A call names tables, but watchPostgres has seen no query, so it runs uncached. ' +
  'Pass it the same copy of pg that your ORM uses; npm ls pg shows them.';

export class TableNames implements TableWatcher {
  readonly #databases: { values(): Iterable<Database> };
  /** Finding the nearest names takes long in a large catalog. */
  readonly #problems = new WeakMap<Catalog, Map<string, TableProblem>>();
  #firstAskedAt: number | undefined;

  constructor(databases: { values(): Iterable<Database> }) {
    this.#databases = databases;
  }

  resolve(name: string): string | TableProblem | Promise<unknown> {
    for (const { catalog } of this.#databases.values()) {
      const table = catalog?.tableNamed(name);
      if (table !== undefined) return catalog!.isIgnored(table) ? ignoredTable(name) : table;
    }
    const databases = [...this.#databases.values()];
    const waits = databases.flatMap((database) => database.catchUp([name]) ?? []);
    if (waits.length > 0) return Promise.all(waits);
    const catalogs = databases.flatMap(({ catalog }) => catalog ?? []);
    if (catalogs.length > 0 && catalogs.length === databases.length) return this.#unknownTable(name, catalogs);
    this.#firstAskedAt ??= performance.now();
    const isBlind = databases.length === 0 && performance.now() - this.#firstAskedAt > FIRST_QUERY_WITHIN;
    return { reason: 'no-catalog', warning: isBlind ? NO_QUERY_SEEN : undefined };
  }

  #unknownTable(name: string, catalogs: Catalog[]): TableProblem {
    const problems = this.#problems.get(catalogs[0]!) ?? new Map<string, TableProblem>();
    if (!problems.has(name)) {
      const nearest = nearestTo(name, new Set(catalogs.flatMap(({ names }) => [...names])));
      const warning =
        `The database has no table ${show(name)}, so calls that name it run uncached. Give the table's own name, ` +
        `which may not be its entity's.${nearest.length > 0 ? ` The nearest are ${nearest.join(', ')}.` : ''}`;
      if (problems.size >= 1000) problems.clear();
      this.#problems.set(catalogs[0]!, problems.set(name, { reason: 'unknown-table', warning }));
    }
    return problems.get(name)!;
  }
}

function ignoredTable(name: string): TableProblem {
  const warning = `The table ${show(name)} is in ignore, so calls that read it run uncached. Take it out of one of the two lists.`;
  return { reason: 'ignored-table', warning };
}

/** By the share of pairs of letters that two names have in common. */
function nearestTo(name: string, names: Iterable<string>): string[] {
  const pairsOf = (text: string): Set<string> =>
    new Set(Array.from(` ${text}`, (_, at) => ` ${text} `.toLowerCase().slice(at, at + 2)));
  const wanted = pairsOf(name);
  const ranked = Array.from(names, (other) => {
    const pairs = pairsOf(other);
    return { other, likeness: [...pairs].filter((pair) => wanted.has(pair)).length / (pairs.size + wanted.size) };
  });
  ranked.sort((one, other) => other.likeness - one.likeness);
  return ranked.slice(0, SUGGESTIONS).map(({ other }) => show(other));
}
