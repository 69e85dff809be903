import { detached } from '../../../base/detached.js';
import { clearTimeout, setTimeout } from '../../../base/timers.js';
import { randomId } from '../../format/entry.js';
import type { JournalCopies } from './copies.js';

const COPIES = 2;
const RETRY_DELAY = 250;

/** Writes the keys that a server missed to other servers, where other processes find them. */
export class HandOver {
  readonly #copies: JournalCopies;
  readonly #allKeys: () => string[];
  readonly #idPrefix = `${randomId().toString(36)}-`;
  #lines = 0;
  /** The keys that have come while the previous line was on its way. */
  #nextLine: Set<string> | undefined;
  #lastLine: Promise<void> = Promise.resolve();
  /** Set when no server took a line. Its keys are not kept here: the next line carries the whole journal. */
  #isBehind = false;
  #retryTimer: NodeJS.Timeout | undefined;
  #isClosed = false;

  /** `allKeys` lists what the server still has to forget. */
  constructor(copies: JournalCopies, allKeys: () => string[]) {
    this.#copies = copies;
    this.#allKeys = allKeys;
  }

  /** Whether this process wrote the line with that id. */
  wrote(lineId: string): boolean {
    return lineId.startsWith(this.#idPrefix);
  }

  /** Resolves when the key has been handed on, or that has failed for now. */
  add(key: string): Promise<void> {
    this.#openLine().add(key);
    return this.#lastLine;
  }

  /** Tries again if need be, and tells whether all keys have been handed on. */
  async flush(): Promise<boolean> {
    clearTimeout(this.#retryTimer);
    this.#retryTimer = undefined;
    this.#openLine();
    await this.#lastLine;
    return !this.#isBehind;
  }

  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#retryTimer);
  }

  #openLine(): Set<string> {
    if (this.#nextLine) return this.#nextLine;
    const keys = new Set<string>();
    this.#nextLine = keys;
    this.#lastLine = this.#lastLine.then(async () => {
      this.#nextLine = undefined;
      if (keys.size === 0 && !this.#isBehind) return;
      this.#isBehind = !(await this.#write(keys));
      if (!this.#isBehind || this.#isClosed || this.#copies.holders.length === 0) return;
      this.#retryTimer ??= detached(() => setTimeout(() => void this.flush(), RETRY_DELAY).unref());
    });
    return keys;
  }

  /** Goes down the list of holders until two have taken the line. True if any did. */
  async #write(newKeys: Set<string>): Promise<boolean> {
    const holders = this.#copies.holders.filter((holder) => holder.isUp);
    if (holders.length === 0) return false;
    const line = { id: this.#idPrefix + this.#lines++, keys: this.#isBehind ? this.#allKeys() : [...newKeys] };
    if (line.keys.length === 0) return true;
    const writeCopy = async (): Promise<boolean> => {
      for (let holder = holders.shift(); holder; holder = holders.shift()) {
        if (await this.#copies.append(holder, line).catch(() => false)) return true;
      }
      return false;
    };
    return (await Promise.all(Array.from({ length: COPIES }, writeCopy))).includes(true);
  }
}
