import { performance } from 'node:perf_hooks';
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import type { Node } from '../../../transport/node.js';
import type { JournalCopies, JournalCopy } from './copies.js';

/** What the watch needs of this process's own journal of the same server. */
export interface LocalJournal {
  add(key: string): void;
  replayAll(): Promise<boolean>;
  /** Whether the line came from this journal. Replaying it a second time would delete newer values. */
  wrote(lineId: string): boolean;
}

const CHECK_EVERY = 500;
/** A read is trusted once a check has ended that began at most this long before it. The manual states this bound. */
const TRUSTED_FOR = 2000;
/** A silent holder must not hold up the reads of healthy servers for a whole `timeout`, which may be long. */
const LONGEST_CHECK = 1000;

/**
 * Checks what other processes have handed on about one server. A check travels beside the read that starts it, so a
 * healthy read takes no extra round trip. Only calls start checks, so an idle process sends nothing.
 * Times are those of `performance.now()`.
 */
export class JournalWatch {
  /** Goes up whenever a check learns something. A read that began before then may have seen old data. */
  findings = 0;
  readonly #node: Node;
  readonly #copies: JournalCopies;
  readonly #local: LocalJournal;
  /** What each holder had when it was last checked. */
  readonly #seen = new WeakMap<Node, { lineIds: Set<string>; replayMark: string | undefined }>();
  /** The removal of replayed lines that is under way on each holder. */
  readonly #removals = new Map<Node, Promise<void>>();
  #connectedAt = 0;
  #cameBackAt = -Infinity;
  #latestCheckBeganAt = -Infinity;
  #latestCheck: Promise<void> | undefined;
  /** When the newest check that has ended began. */
  #checkedAt = -Infinity;

  constructor(node: Node, copies: JournalCopies, local: LocalJournal) {
    this.#node = node;
    this.#copies = copies;
    this.#local = local;
  }

  /** The server may have missed anything while we were not connected, so earlier checks no longer count. */
  onConnected(): void {
    this.#connectedAt = performance.now();
    if (this.#latestCheckBeganAt > -Infinity) void this.#check();
  }

  /** The server was down. If all of our links were, its holders are back too, but have not been probed yet. */
  onBack(): void {
    this.#cameBackAt = performance.now();
    this.onConnected();
  }

  /** Starts a check if one is due, and returns `findings`. */
  beforeRead(readAt: number): number {
    if (readAt - this.#latestCheckBeganAt > CHECK_EVERY && this.#node.isUp) void this.#check();
    return this.findings;
  }

  /** The check that a read must wait for before it is trusted, if any. */
  checkFor(readAt: number): Promise<void> | undefined {
    return this.checkSince(Math.max(this.#connectedAt, readAt - TRUSTED_FOR));
  }

  /** A check that began at `time` or later; `undefined` if one has ended already. */
  checkSince(time: number): Promise<void> | undefined {
    if (this.#checkedAt >= time) return undefined;
    return this.#latestCheckBeganAt >= time ? this.#latestCheck : this.#check();
  }

  /** A write waits for the first check of a connection, or the replay that follows would delete its new value. */
  beforeWrite(): Promise<void> | undefined {
    return this.#node.isUp ? this.checkSince(this.#connectedAt) : undefined;
  }

  /** Checks now, and waits until what is found has been replayed and removed. */
  async removeReplayedLines(): Promise<void> {
    await this.#check();
    await Promise.all(this.#removals.values());
  }

  #check(): Promise<void> | undefined {
    const beganAt = performance.now();
    const end = (): void => {
      this.#checkedAt = Math.max(this.#checkedAt, beganAt);
    };
    const holders = this.#copies.holders.filter((holder) => holder.isUp || this.#checkedAt < this.#cameBackAt);
    this.#latestCheckBeganAt = beganAt;
    this.#latestCheck = holders.length > 0 ? this.#ask(holders).then(end) : void end();
    return this.#latestCheck;
  }

  #ask(holders: Node[]): Promise<void> {
    const answers = holders.map(async (holder) => {
      if (!holder.isUp) await holder.probeNow();
      this.#learn(holder, await this.#copies.read(holder));
    });
    return new Promise((resolve) => {
      // After a blocked event loop, the answers are read one turn later than the timer fires.
      const timer = setTimeout(() => setImmediate(resolve), LONGEST_CHECK).unref();
      void Promise.allSettled(answers).then(() => resolve(clearTimeout(timer)));
    });
  }

  #learn(holder: Node, { lines, replayMark }: JournalCopy): void {
    // Another process has replayed lines and removed them, perhaps just after our read reached the server.
    if (replayMark !== undefined && replayMark !== this.#seen.get(holder)?.replayMark) this.findings++;
    for (const { id, keys } of lines) {
      if (this.#local.wrote(id) || this.#copies.holders.some((each) => this.#seen.get(each)?.lineIds.has(id))) continue;
      for (const key of keys) this.#local.add(key);
      this.findings++;
    }
    const lineIds = new Set(lines.map(({ id }) => id));
    this.#seen.set(holder, { lineIds, replayMark });
    if (lines.length === 0 || this.#removals.has(holder)) return;
    const removal = this.#replayAndRemove(holder, lineIds).finally(() => this.#removals.delete(holder));
    this.#removals.set(holder, removal);
  }

  /** If this fails, the lines stay, and the next check tries again. */
  async #replayAndRemove(holder: Node, lineIds: Set<string>): Promise<void> {
    if (await this.#local.replayAll()) await this.#copies.remove(holder, lineIds).catch(() => {});
  }
}
