import { Activity } from '../base/activity.js';
import { MemcachedError } from '../base/errors.js';
import type { Call, Ledger } from '../protocol/call.js';
import type { TransportSettings } from './settings.js';
import type { Watchdog } from './watchdog.js';

/**
 * The calls that one server still owes an answer. They keep the process alive. The calls of batches do not count
 * towards `maxPending` and `maxPendingBytes`, so that a batch is never refused and never has another call refused.
 */
export class Backlog implements Ledger {
  readonly calls: Activity = new Activity();
  readonly #server: string;
  readonly #settings: TransportSettings;
  readonly #watchdog: Watchdog;
  #batchCalls = 0;
  #singleBytes = 0;

  constructor(server: string, settings: TransportSettings, watchdog: Watchdog) {
    this.#server = server;
    this.#settings = settings;
    this.#watchdog = watchdog;
  }

  /** How many calls of batches are waiting. */
  get batchCalls(): number {
    return this.#batchCalls;
  }

  /** Counts the call and starts its deadline, or fails it if there is no room. */
  admit(call: Call): boolean {
    const { maxPending, maxPendingBytes, timeout } = this.#settings;
    if (call.batch) {
      call.batch.bytes += call.bytes;
      this.#batchCalls++;
    } else {
      const count = this.calls.count - this.#batchCalls;
      if (count >= maxPending) return this.#refuse(call, `${count} calls`, 'maxPending');
      if (count > 0 && this.#singleBytes + call.bytes > maxPendingBytes) {
        return this.#refuse(call, `${this.#singleBytes} bytes`, 'maxPendingBytes');
      }
      this.#singleBytes += call.bytes;
    }
    if (this.calls.count === 0) this.#watchdog.hold();
    this.calls.begin();
    call.ledger = this;
    call.deadline ||= this.#watchdog.deadlineIn(timeout);
    return true;
  }

  release(call: Call): void {
    call.ledger = undefined;
    if (call.batch) this.#batchCalls--;
    else this.#singleBytes -= call.bytes;
    this.calls.end();
    if (this.calls.count === 0) this.#watchdog.release();
  }

  #refuse(call: Call, waiting: string, option: string): false {
    const message = `${waiting} are already waiting. Make fewer calls at once, or raise ${option}.`;
    call.fail(new MemcachedError('OVERLOADED', message, { server: this.#server }));
    return false;
  }
}
