// Every server has a copy of a namespace's record of lists. This file asks for them and writes them, in rounds that
// calls share. history.ts decides what they mean.
import { performance } from 'node:perf_hooks';
import { untilAnswered } from '../../base/time-limit.js';
import { isListNumber, type ListRecord, numbersOf, parseLists, spellLists } from '../format/server-lists.js';
import type { Shard } from '../shard/index.js';
import type { Histories } from './histories.js';
import type { History } from './history.js';

/** What one server has told. */
export interface Answer {
  lists: readonly ListRecord[];
  /** Whether it is that server's first answer since this process took up its list. */
  isFirst: boolean;
  /** The number of the list before the newest, which outlasts an evicted record. It is 0 if it is not known. */
  numberBefore?: number;
  /** Whether this process's list is being left in a warm window that is still open. */
  isInRollOut?: boolean;
}

/** One turn of asking the servers, or of writing to them. Its time is that of `performance.now()`. */
interface Round {
  at: number;
  /** What `Histories.changes` was when the round began. */
  changes: number;
  /** It is unset once the round is over. */
  done?: Promise<void>;
}

const NO_ROUND: Round = { at: 0, changes: -1 };
/** A process that stays on its list learns within this time what others have recorded. */
const REFRESH_EVERY = 2000;

/** Reads and writes the copies of one record. A new one is made each time that this process takes up a list. */
export class RecordCopies {
  readonly #key: string;
  readonly #ring: Histories;
  readonly #history: History;
  /** For each server that has answered, whether its copy is complete. */
  readonly #isComplete = new WeakMap<Shard, boolean>();
  #asked: Round = NO_ROUND;
  #written: Round = NO_ROUND;
  /** Whether `#asked` is the first round since the servers changed, which all calls wait for. */
  #isAskingForAll = false;
  #isRetired = false;

  constructor(key: string, ring: Histories, history: History) {
    this.#key = key;
    this.#ring = ring;
    this.#history = history;
  }

  get isWriting(): boolean {
    return this.#written.done !== undefined;
  }

  /** The process has taken up a list anew, which the rounds that are still under way must not record. */
  retire(): void {
    this.#isRetired = true;
  }

  /** Starts a round if one is due. Gives a promise while a call on this shard must wait for it. */
  ask(shard: Shard, now: number): Promise<void> | undefined {
    const { changes } = this.#ring;
    const isHeard = this.#isComplete.has(shard);
    if (isDue(this.#asked, changes, now)) {
      // To keep up, one server that has answered before is enough, and nobody waits for it. A server that has never
      // answered may know of lists that the others do not, so its own calls wait.
      if (isHeard) this.#ask(shard).catch(() => {});
      this.#isAskingForAll = changes !== this.#asked.changes;
      const isUnheard = (each: Shard): boolean => !this.#isComplete.has(each);
      this.#asked = roundOf(now, changes, this.#toEach(this.#ring.shards, isUnheard, this.#ask));
    }
    return this.#isAskingForAll || !isHeard ? this.#asked.done : undefined;
  }

  /** Brings the copies up to date if that is due. `departed` are servers that have just left the list. */
  write(shard: Shard, departed: readonly Shard[] = []): Promise<void> | undefined {
    const { changes, writes } = this.#ring;
    const now = performance.now();
    const asking = this.ask(shard, now);
    if (isDue(this.#written, changes, now) || !(this.#history.isRecorded || this.isWriting)) {
      this.#written = roundOf(now, changes, writes.track(this.#writeEverywhere(asking, departed)));
    }
    return this.#written.done ?? asking;
  }

  async #writeEverywhere(asking: Promise<void> | undefined, departed: readonly Shard[]): Promise<void> {
    await asking;
    const isNew = this.#addOwnList();
    if (!this.#history.isRecorded) return;
    const isIncomplete = (shard: Shard): boolean => !this.#isComplete.get(shard);
    await this.#toEach([...this.#ring.shards, ...departed], isIncomplete, (shard) => this.#write(shard, isNew));
  }

  #addOwnList(): boolean {
    if (this.#isRetired || !this.#history.addOwnList()) return false;
    for (const shard of this.#ring.shards) if (this.#isComplete.has(shard)) this.#isComplete.set(shard, false);
    return true;
  }

  /** Sends something to each shard that is up and needs it. `undefined` if none does. */
  #toEach(
    shards: readonly Shard[],
    isNeeded: (shard: Shard) => boolean,
    send: (shard: Shard) => Promise<void>,
  ): Promise<void> | undefined {
    const answers = shards.filter((shard) => isNeeded(shard) && shard.node.isUp).map(send);
    const settled = shards.filter((shard) => !isNeeded(shard)).map(() => Promise.resolve());
    return answers.length > 0 ? untilAnswered([...settled, ...answers], shards.length) : undefined;
  }

  readonly #ask = async (shard: Shard): Promise<void> => {
    const isFirst = !this.#isComplete.has(shard);
    const [text, before] = await Promise.all([shard.readNote(this.#key), isFirst && shard.readNote(`${this.#key}:n`)]);
    const lists = this.#parse(shard, text);
    const coldMarkKey = isFirst && this.#history.coldMarkKeyIfLeft(lists);
    const isInRollOut = coldMarkKey ? await this.#isWindowOpen(shard, coldMarkKey) : false;
    const numberBefore = isListNumber(Number(before)) ? Number(before) : 0;
    this.#history.learn({ lists, isFirst, numberBefore, isInRollOut });
    this.#isComplete.set(shard, numbersOf(lists) === numbersOf(this.#history.known));
  };

  /**
   * An item that expires on the server times the window, so no two clocks need agree. It may last a little too long,
   * but then the cold mark shows that the window is over.
   */
  async #isWindowOpen(shard: Shard, coldMarkKey: string): Promise<boolean> {
    const [timer, coldMark] = await Promise.all([shard.readNote(`${this.#key}:warm`), shard.readNote(coldMarkKey)]);
    return timer !== undefined && coldMark !== '';
  }

  /**
   * The record is as large as many entries, and may be evicted among them. So a far smaller item holds the number of
   * the list before the newest. If only that is left, no entry up to that number can be trusted.
   */
  async #write(shard: Shard, isNew: boolean): Promise<void> {
    const [newest, before] = this.#history.known;
    const update = (text: string | undefined): string | undefined => {
      const lists = this.#parse(shard, text);
      this.#history.learn({ lists, isFirst: !this.#isComplete.has(shard) });
      this.#addOwnList();
      const { known } = this.#history;
      return numbersOf(lists) === numbersOf(known) ? undefined : spellLists(known, shard.name);
    };
    const [isWritten] = await Promise.all([
      shard.rewriteNote(this.#key, update),
      before && shard.writeNote(`${this.#key}:n`, String(before.number)),
      isNew && newest!.warmFor && shard.writeNote(`${this.#key}:warm`, '', newest!.warmFor),
    ]);
    this.#isComplete.set(shard, isWritten);
  }

  #parse(shard: Shard, text: string | undefined): ListRecord[] {
    try {
      return parseLists(text, shard.name);
    } catch {
      this.#ring.reportDamage(this.#key);
      return [];
    }
  }
}

/**
 * A silent server does not make a round due sooner. Behind a proxy, each such round would hold up calls on healthy
 * keys.
 */
function isDue(last: Round, changes: number, now: number): boolean {
  return changes !== last.changes || (now - last.at >= REFRESH_EVERY && !last.done);
}

function roundOf(at: number, changes: number, work: Promise<void> | undefined): Round {
  const round: Round = { at, changes, done: work?.then(() => (round.done = undefined)) };
  return round;
}
