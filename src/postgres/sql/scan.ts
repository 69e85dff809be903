// Finds the names that SQL reads, writes and calls, by the words before them. It is no parser, so new syntax does not
// break it. It may take a word for a table that is none, which costs at most an eviction. Schemas are left out.
import { ESCAPED_NAME, forEachToken, isName, nameIn } from './tokens.js';

/** The kinds of write, with the bits that they have in `pg_trigger.tgtype`. */
export const INSERT = 4;
export const DELETE = 8;
export const UPDATE = 16;
export const TRUNCATE = 32;
export const ROW_WRITES: number = INSERT | DELETE | UPDATE;

/** What one text says. It may hold several statements, or be the body of a function. */
export class Scan {
  readonly reads: Set<string> = new Set();
  /** The kinds of write, by table. */
  readonly writes: Map<string, number> = new Map();
  readonly calls: Set<string> = new Set();
  changesSchema = false;
  /** Whether it runs SQL that the text does not show. */
  isDynamic = false;
  commits = false;
  rollsBack = false;
}

/** A statement can begin after these. The words are PL/pgSQL's. */
const BEFORE_STATEMENT = new Set([';', 'begin', 'atomic', 'then', 'else', 'loop']);
const SCHEMA_CHANGES = new Set(['create', 'alter', 'drop', 'grant', 'revoke', 'reassign']);
/** `execute` after these is a command. Elsewhere it is a column. */
const BEFORE_EXECUTE = new Set([
  ...BEFORE_STATEMENT,
  'query',
  'in',
  'for',
  'as',
  ')',
  'explain',
  'analyze',
  'analyse',
  'verbose',
]);
const TEMPORARY = new Set(['temp', 'temporary', 'local', 'global']);
const BEFORE_TABLE = new Set(['from', 'join', 'using', 'table']);
const NOT_THE_TABLE = new Set(['only', 'lateral', 'concurrently']);
const AFTER_FROM_LIST = new Set([';', 'select', 'where', 'group', 'order', 'window', 'returning', 'values', 'into']);
/** `update` after these locks rows, or belongs to an `insert`. */
const NO_UPDATE_AFTER = new Set(['key', 'do']);
/** These stand where a written table could, as in `for update nowait`. Some can also be the name of one. */
export const LIKE_A_TABLE: ReadonlySet<string> = new Set(
  `set from of nowait skip limit offset fetch for into loop as table only cascade restrict restart continue identity`.split(
    ' ',
  ),
);
/** A name between these and a parenthesis has a list of columns. */
const NO_CALL_AFTER = new Set(['as', 'into', 'with', 'recursive', 'copy']);
const WRITES_AFTER = new Map([
  ['insert into', INSERT],
  ['delete from', DELETE],
  ['merge into', ROW_WRITES],
  ['materialized view', TRUNCATE],
]);

export function scan(sql: string): Scan {
  const scanner = new Scanner();
  forEachToken(sql, (token) => scanner.take(token));
  scanner.take(';');
  return scanner.found;
}

class Scanner {
  readonly found = new Scan();
  #previous = ';';
  #beforePrevious = ';';
  /** What the next name is: a table that is read, one that gets these kinds of write, or neither. */
  #expected: 'read' | number | undefined;
  /** For each open parenthesis, whether a comma there is followed by a table. */
  readonly #inFromList = [false];
  /** A statement whose meaning shows only some words after its first. */
  #opening: 'truncate' | 'copy' | 'create' | 'do' | 'import' | undefined;
  #copied: string | undefined;
  readonly #inserted: string[] = [];

  take(token: string): void {
    const previous = this.#previous;
    if (this.#opening) this.#continueOpening(token);
    else if (BEFORE_STATEMENT.has(previous)) this.#beginStatement(token);
    if (
      (token === 'execute' && BEFORE_EXECUTE.has(previous)) ||
      token === ESCAPED_NAME ||
      (token === 'prepared' && previous === 'commit')
    ) {
      this.found.isDynamic = true;
    }
    if (token === '(' && isName(previous) && !NO_CALL_AFTER.has(this.#beforePrevious)) {
      this.found.calls.add(nameIn(previous));
    }
    if (token === 'update' && previous === 'do')
      for (const table of this.#inserted.splice(0)) this.#write(table, UPDATE);
    if (isName(token)) this.#takeName(nameIn(token));
    this.#expected = this.#expectationAfter(token);
    this.#beforePrevious = previous;
    this.#previous = token;
  }

  #beginStatement(token: string): void {
    if (token === 'truncate' || token === 'copy' || token === 'create' || token === 'do' || token === 'import')
      this.#opening = token;
    else if (SCHEMA_CHANGES.has(token)) this.found.changesSchema = true;
    else if (token === 'commit' || token === 'end') this.found.commits = true;
    else if (token === 'rollback' || token === 'abort') this.found.rollsBack = true;
  }

  #continueOpening(token: string): void {
    const opening = this.#opening;
    if (opening === 'do' || opening === 'import') {
      // A block of code is taken for a migration. After `then`, these words can also be a `merge`'s, or a column.
      this.found.changesSchema ||= opening === 'do' ? token !== 'nothing' : token === 'foreign';
      this.#opening = undefined;
    } else if (opening === 'create') {
      if (TEMPORARY.has(token)) return;
      // No cached result can name a temporary table.
      this.found.changesSchema ||= !(token === 'table' && TEMPORARY.has(this.#previous));
      this.#opening = undefined;
    } else if (token === ';' || (opening === 'copy' && token === 'to')) {
      if (this.#copied) this.found.reads.add(this.#copied);
      this.#opening = this.#copied = undefined;
    } else if (opening === 'truncate') {
      if (isName(token)) this.#write(nameIn(token), TRUNCATE);
    } else if (this.#inFromList.length === 1 && token === 'from') {
      if (this.#copied) this.#write(this.#copied, INSERT);
      this.#opening = this.#copied = undefined;
    } else if (this.#inFromList.length === 1 && isName(token)) {
      this.#copied = nameIn(token);
    }
  }

  #takeName(name: string): void {
    if (this.#expected === 'read') this.found.reads.add(name);
    else if (this.#expected) this.#write(name, this.#expected);
    if (this.#expected === INSERT) this.#inserted.push(name);
  }

  #expectationAfter(token: string): 'read' | number | undefined {
    const [previous, lists] = [this.#previous, this.#inFromList];
    // Neither `is distinct from` nor a join's `using (…)` is followed by a table.
    if (token === 'from' && previous === 'distinct') return undefined;
    if (token === '(' && previous === 'using') this.#expected = undefined;
    if (token === '(') lists.push(this.#expected === 'read');
    else if (token === ')' && lists.length > 1) lists.pop();
    else if (AFTER_FROM_LIST.has(token)) lists[lists.length - 1] = false;
    else if (token === 'from' || token === 'using') lists[lists.length - 1] = true;

    if (token === '(' || NOT_THE_TABLE.has(token)) return this.#expected;
    if (token === 'update') return NO_UPDATE_AFTER.has(previous) ? undefined : UPDATE;
    const kinds =
      token === 'into' || token === 'from' || token === 'view' ? WRITES_AFTER.get(`${previous} ${token}`) : 0;
    return kinds || (BEFORE_TABLE.has(token) || (token === ',' && lists.at(-1)) ? 'read' : undefined);
  }

  #write(table: string, kinds: number): void {
    const before = this.found.writes.get(table);
    // The name is kept for long, and a slice would keep the whole statement alive.
    this.found.writes.set(before ? table : structuredClone(table), (before ?? 0) | kinds);
  }
}
