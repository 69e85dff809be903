// Invariant: no caller hears that a write has ended, or may have, before its tables are invalidated.
//
// A write counts once its transaction commits. The server tells after each statement whether one is still open:
//
//     none open ── a write, which commits by itself ──▶ invalidate, and then tell the caller
//     open      ── a write ──▶ its tables are "open": this process's calls on them run uncached
//               ── commit ───▶ invalidate the open tables, close them, and then tell the caller
//               ── rollback ─▶ close them
//
// A failure comes before the server has told, or instead of that. So it invalidates, and leaves the tables open until
// the connection is idle or gone. Then they are invalidated again.

import { detached } from '../base/detached.js';
import { setTimeout } from '../base/timers.js';
import { ALL_TABLES } from '../store/format/keyspace.js';
import type { TableHandle } from '../store/index.js';
import { type Effect, effectInDoubt } from './catalog.js';
import type { Database } from './database.js';
import type { Client, OnEnd } from './driver.js';
import type { Scan } from './sql/scan.js';

/** The server may go on with a statement after its connection is gone, and commit it. The manual states the last time. */
const REPEATS_AFTER_LOSS = [1000, 5000, 15_000, 60_000];

/** The statements of one connection. */
export class Session {
  readonly database: Database;
  readonly #client: Client;
  readonly #tables: TableHandle;
  /** The statements that are followed and have not ended. */
  readonly #running = new Set<{ statement: Scan }>();
  /** The tables of the transaction, each with the function that closes it. */
  #open = new Map<string, () => void>();
  #hasChangedSchema = false;
  #isIdle = true;
  #timesIdle = 0;
  #isListening = false;
  #isGone = false;
  /** The latest outcome that is held back. Later ones wait for it, so that callers hear in order. */
  #held: Promise<void> | undefined;

  constructor(client: Client, database: Database, tables: TableHandle) {
    this.#client = client;
    this.database = database;
    this.#tables = tables;
  }

  /** `undefined` if the statement's end is of no concern. */
  begin(statement: Scan): OnEnd | undefined {
    const effect = this.database.catalog?.effectOf(statement);
    const isHarmless = effect?.changes.length === 0 && effect.unknown.length === 0;
    if (isHarmless && this.#running.size === 0 && this.#open.size === 0 && !this.#held) return undefined;
    this.#listen();
    const [run, timesIdle] = [{ statement }, this.#timesIdle];
    this.#running.add(run);
    return (hasFailed) => {
      if (!this.#running.has(run)) return this.#held;
      const ended = this.#takeUpTo(run);
      const isOver = hasFailed ? this.#isGone || (this.#isIdle && this.#client.readyForQuery === true) : this.#isIdle;
      const idles = this.#timesIdle - timesIdle;
      // If the connection was idle twice, an earlier commit has got there first, though its caller had given up on it.
      const isUndone = !hasFailed && idles <= 1 && isMereRollback(statement);
      const mayHaveCommitted = !isUndone && (hasFailed || statement.commits || idles > 0);
      const mayWait = !hasFailed && !this.#open.has(ALL_TABLES);
      return this.#inOrder(
        () => (mayWait ? this.database.catchUp(this.#effectOf(statement).unknown) : undefined),
        () => {
          const changes = ended.flatMap((each) => this.#effectOf(each).changes);
          return this.#end({ ...this.#effectOf(statement), changes }, mayHaveCommitted, isOver);
        },
      );
    };
  }

  /** Ends a statement, and gives it with those before it that still run. In a pipeline, their callers may hear later. */
  #takeUpTo(last: { statement: Scan }): Scan[] {
    const statements: Scan[] = [];
    for (const run of this.#running) {
      statements.push(run.statement);
      if (run === last) break;
    }
    this.#running.delete(last);
    return statements;
  }

  #effectOf(statement: Scan): Effect {
    return this.database.catalog?.effectOf(statement) ?? effectInDoubt(statement);
  }

  /** Runs the steps after those of earlier statements. With nothing to wait for, they run now. */
  #inOrder(...steps: (() => Promise<unknown> | undefined)[]): Promise<void> | undefined {
    // The earlier caller is told in the tick after its promise.
    let waiting: Promise<unknown> | undefined = this.#held?.then(afterNextTick);
    for (const step of steps) waiting = waiting ? waiting.then(step) : step();
    if (!waiting) return undefined;
    const held = waiting.then(() => {
      if (this.#held === held) this.#held = undefined;
    });
    this.#held = held;
    return held;
  }

  #end({ changes, changesSchema }: Effect, mayHaveCommitted: boolean, isOver: boolean): Promise<unknown> | undefined {
    const open = this.#open;
    const hasChangedSchema = this.#hasChangedSchema || changesSchema;
    this.#hasChangedSchema = hasChangedSchema && !isOver;
    if (!isOver) for (const table of changes) if (!open.has(table)) open.set(table, this.#tables.openWrite(table));
    const ended = isOver ? [...open.values()] : [];
    const changed = mayHaveCommitted ? [...new Set([...open.keys(), ...changes])] : [];
    if (isOver) this.#open = new Map();
    const close = (): void => {
      for (const closeTable of ended) closeTable();
    };
    if (changed.length === 0) return void close();
    const invalidating = this.#tables.invalidate(changed.includes(ALL_TABLES) ? [ALL_TABLES] : changed);
    return Promise.all([invalidating, hasChangedSchema && this.database.onSchemaChange()]).then(close);
  }

  #listen(): void {
    if (this.#isListening) return;
    this.#isListening = true;
    const { connection } = this.#client;
    this.#isGone = connection.stream.destroyed === true;
    connection.prependListener('readyForQuery', ({ status }: { status: string }) => {
      this.#isIdle = status === 'I';
      if (!this.#isIdle) return;
      this.#timesIdle++;
      if (this.#running.size === 0) this.#endTransaction();
    });
    connection.prependListener('end', () => this.#onGone());
  }

  /** For an end that no statement will tell of. */
  #endTransaction(): void {
    if (this.#open.size === 0 && !this.#held) return;
    void this.#inOrder(() => this.#end({ changes: [], changesSchema: false, unknown: [] }, true, true));
  }

  #onGone(): void {
    this.#isGone = true;
    const inDoubt = [
      ...this.#open.keys(),
      ...[...this.#running].flatMap(({ statement }) => this.#effectOf(statement).changes),
    ];
    if (inDoubt.length === 0) return;
    // A pool tells its caller of the loss at once, and not by way of the query.
    void this.#end({ changes: inDoubt, changesSchema: false, unknown: [] }, false, false);
    this.#endTransaction();
    const repeat = (): unknown => this.#tables.isWatching && this.#tables.invalidate([...new Set(inDoubt)]);
    for (const delay of REPEATS_AFTER_LOSS) detached(() => setTimeout(repeat, delay).unref());
  }
}

function isMereRollback({ rollsBack, commits, writes, calls }: Scan): boolean {
  return rollsBack && !commits && writes.size === 0 && calls.size === 0;
}

function afterNextTick(): Promise<void> {
  return new Promise((resolve) => process.nextTick(resolve));
}
