import { performance } from 'node:perf_hooks';
import { untilAnswered } from '../../../base/time-limit.js';
import type { Node } from '../../../transport/node.js';
import { MissedKeys } from '../../format/missed-keys.js';
import type { BellRead, Bells } from './bells.js';
import type { JournalCopies, JournalCopy } from './copies.js';
import type { Journal } from './journal.js';

/** What a holder had when its copy was last read, and its bell before that. */
interface Seen extends JournalCopy {
  lineIds: Set<string>;
  bell: string | undefined;
}

/** One look at the journal's copies. It finds every key that was handed on before `coversUpTo`. */
interface Check {
  beganAt: number;
  coversUpTo: number;
  done: Promise<void> | undefined;
}

/** What `beforeRead` gives for a read that no check covers yet. */
export const UNTRUSTED = -1;

const CHECK_EVERY = 500;
/** A read is trusted if an ended check reaches to within this many milliseconds of it. The manual states this bound. */
const TRUSTED_FOR = 2000;
/** After this many reads, reading every copy adds little to the servers' load. */
const BUSY_READS = 16;
const FULL_CHECK_EVERY = 600_000;

/**
 * Checks what other processes have handed on about one server. A check travels beside the read that starts it, so a
 * healthy read takes no extra round trip. Times are those of `performance.now()`. What a read does depends on how long
 * ago the last check was:
 *
 *     a check          CHECK_EVERY                        TRUSTED_FOR
 *        ├──────────────────┼──────────────────────────────────┼───────────────────────────────────▶
 *          calm: trusted      trusted, and starts a check        starts a check, and waits for it
 *
 * A new connection puts reads in the last state, since the server may have missed anything before it.
 *
 * A full check reads the copy on every holder. For a process that seldom reads, that would be most of its traffic, so
 * it makes a light check, which reads only the holders' bells. Release 0.2 rings no bell, so a light check also reads
 * the copies on the first few holders.
 */
export class JournalWatch {
  /** Goes up whenever a check learns something. A read that began before then may have seen old data. */
  findings = 0;
  /** Goes up whenever something could make a read wrong. If it is still what `beforeRead` gave, the read is trusted. */
  trust = 0;
  readonly #node: Node;
  readonly #copies: JournalCopies;
  readonly #bells: Bells;
  readonly #local: Journal;
  readonly #seen = new WeakMap<Node, Seen>();
  /** The removal of replayed lines that is under way on each holder. */
  readonly #removals = new Map<Node, Promise<void>>();
  #connectedAt = 0;
  #cameBackAt = -Infinity;
  #latest: Check = { beganAt: -Infinity, coversUpTo: -Infinity, done: undefined };
  /** Every key that was handed on before this time has been found. */
  #checkedUpTo = -Infinity;
  /** Reads that begin before this are covered, and make no check due. */
  #calmUntil = -Infinity;
  #readsSinceCheck = 0;
  #fullCheckAt = 0;

  constructor(node: Node, copies: JournalCopies, bells: Bells, local: Journal) {
    this.#node = node;
    this.#copies = copies;
    this.#bells = bells;
    this.#local = local;
  }

  /** The server may have missed anything while we were not connected, so earlier checks no longer count. */
  onConnected(): void {
    this.#connectedAt = performance.now();
    this.distrustReads();
    if (this.#latest.beganAt > -Infinity) void this.check();
  }

  /** The server was down. If all of our links were, its holders are back too, but have not been probed yet. */
  onBack(): void {
    this.#cameBackAt = performance.now();
    this.onConnected();
  }

  distrustReads(): void {
    this.trust++;
    this.#calmUntil = -Infinity;
  }

  /** Starts a check if one is due. Returns `trust`, or `UNTRUSTED`. */
  beforeRead(readAt: number): number {
    this.#readsSinceCheck++;
    if (readAt < this.#calmUntil) return this.trust;
    const { beganAt, coversUpTo } = this.#latest;
    const needed = this.#neededFor(readAt);
    if ((readAt - beganAt > CHECK_EVERY || coversUpTo < needed) && this.#node.isUp) {
      const isQuiet = this.#readsSinceCheck < BUSY_READS && readAt - this.#fullCheckAt < FULL_CHECK_EVERY;
      const isLight = isQuiet && this.#checkedUpTo >= this.#connectedAt;
      void this.check(isLight ? needed : undefined);
    }
    if (this.#checkedUpTo < needed) return UNTRUSTED;
    this.#calmUntil = Math.min(this.#latest.beganAt + CHECK_EVERY, this.#checkedUpTo + TRUSTED_FOR);
    return this.trust;
  }

  /** The check that a read must wait for before it is trusted, if any. */
  checkFor(readAt: number): Promise<void> | undefined {
    return this.checkUpTo(this.#neededFor(readAt));
  }

  /** A check that covers `time`; `undefined` if one has ended already. */
  checkUpTo(time: number): Promise<void> | undefined {
    if (this.#checkedUpTo >= time) return undefined;
    return this.#latest.coversUpTo >= time ? this.#latest.done : this.check();
  }

  /** A write waits for the first check of a connection, or the replay that follows would delete its new value. */
  beforeWrite(): Promise<void> | undefined {
    return this.#node.isUp ? this.checkUpTo(this.#connectedAt) : undefined;
  }

  /** Checks now, and waits until what is found has been replayed and removed. */
  async removeReplayedLines(): Promise<void> {
    await this.check();
    await Promise.all(this.#removals.values());
  }

  /** With `bellsSince`, the check is a light one, which goes by bells that were read at that time or later. */
  check(bellsSince?: number): Promise<void> | undefined {
    const { holders } = this.#copies;
    const isLight = bellsSince !== undefined;
    // A small ring has few bells to read, which leaves room for more copies.
    const directReads = holders.length <= 3 ? 3 : holders.length <= 6 ? 2 : 1;
    if (!isLight) this.#fullCheckAt = performance.now();
    const check: Check = { beganAt: performance.now(), coversUpTo: performance.now(), done: undefined };
    const answers = holders
      .filter((holder) => holder.isUp || this.#checkedUpTo < this.#cameBackAt)
      .map(async (holder, place) => {
        if (!holder.isUp) await holder.probeNow();
        const bell = this.#bells.readSince(holder, bellsSince ?? check.beganAt - TRUSTED_FOR);
        if (isLight) check.coversUpTo = Math.min(check.coversUpTo, bell.askedAt);
        if (!isLight || (await this.#mayHaveLines(holder, bell, place < directReads))) await this.#read(holder, bell);
      });
    const end = (): void => {
      this.#checkedUpTo = Math.max(this.#checkedUpTo, check.coversUpTo);
    };
    check.done = answers.length > 0 ? untilAnswered(answers, holders.length).then(end) : void end();
    this.#latest = check;
    this.#readsSinceCheck = 0;
    return check.done;
  }

  #noteFinding(): void {
    this.findings++;
    this.distrustReads();
  }

  #neededFor(readAt: number): number {
    return Math.max(this.#connectedAt, readAt - TRUSTED_FOR);
  }

  async #mayHaveLines(holder: Node, bell: BellRead, isDirect: boolean): Promise<boolean> {
    const seen = this.#seen.get(holder);
    if (!seen || seen.lines.length > 0) return true;
    const [value, hasCopy] = await Promise.all([bell.value, isDirect && this.#copies.exists(holder)]);
    return hasCopy || value !== seen.bell;
  }

  async #read(holder: Node, bellRead: BellRead): Promise<void> {
    const [{ lines, replayMark }, bell] = await Promise.all([this.#copies.read(holder), bellRead.value]);
    const before = this.#seen.get(holder);
    // Another process has replayed lines and removed them, perhaps just after our read reached the server.
    if (replayMark !== undefined && replayMark !== before?.replayMark) this.#noteFinding();
    for (const { id, keys } of lines) {
      if (this.#local.wrote(id) || this.#copies.holders.some((each) => this.#seen.get(each)?.lineIds.has(id))) continue;
      for (const key of keys) this.#local.add(key);
      this.#noteFinding();
    }
    const seen = { lines, replayMark, bell, lineIds: new Set(lines.map(({ id }) => id)) };
    this.#seen.set(holder, seen);
    if (before && !this.#node.isUp && replayMark === undefined) this.#restoreLost(before, seen);
    if (lines.length === 0 || this.#removals.has(holder)) return;
    const removal = this.#replayAndRemove(holder, seen.lineIds).finally(() => this.#removals.delete(holder));
    this.#removals.set(holder, removal);
  }

  /** Lines that are gone although nobody replayed them were evicted, or lost in a restart. Their writer may be gone too. */
  #restoreLost(before: Seen, now: Seen): void {
    const gone = before.lines.filter(({ id }) => !now.lineIds.has(id)).flatMap(({ keys }) => keys);
    const left = new MissedKeys(gone.length > 0 ? now.lines.flatMap(({ keys }) => keys) : []);
    for (const key of gone) if (!left.covers(key)) void this.#local.addAndHandOn(key);
  }

  /** If this fails, the lines stay, and the next check tries again. */
  async #replayAndRemove(holder: Node, lineIds: Set<string>): Promise<void> {
    if (await this.#local.replayAll()) await this.#copies.remove(holder, lineIds).catch(() => {});
  }
}
