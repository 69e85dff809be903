import { Activity } from '../base/activity.js';
import { MemcachedError } from '../base/errors.js';
import type { Call, Ledger } from '../protocol/call.js';
import type { TransportSettings } from './settings.js';
import type { Watchdog } from './watchdog.js';

/** The calls that one server still owes an answer: bounded, and keeping the process alive. */
export class Backlog implements Ledger {
  readonly calls: Activity = new Activity();
  readonly #server: string;
  readonly #settings: TransportSettings;
  readonly #watchdog: Watchdog;
  #bytes = 0;

  constructor(server: string, settings: TransportSettings, watchdog: Watchdog) {
    this.#server = server;
    this.#settings = settings;
    this.#watchdog = watchdog;
  }

  /** Counts the call and starts its deadline, or fails it if there is no room. */
  admit(call: Call): boolean {
    const { maxPending, maxPendingBytes, timeout } = this.#settings;
    const { count } = this.calls;
    if (count >= maxPending) return this.#refuse(call, `${count} calls`, 'maxPending');
    if (count > 0 && this.#bytes + call.bytes > maxPendingBytes) {
      return this.#refuse(call, `${this.#bytes} bytes`, 'maxPendingBytes');
    }
    if (count === 0) this.#watchdog.hold();
    this.calls.begin();
    this.#bytes += call.bytes;
    call.ledger = this;
    call.deadline ||= this.#watchdog.deadlineIn(timeout);
    return true;
  }

  release(call: Call): void {
    call.ledger = undefined;
    this.#bytes -= call.bytes;
    this.calls.end();
    if (this.calls.count === 0) this.#watchdog.release();
  }

  #refuse(call: Call, waiting: string, option: string): false {
    const message = `${waiting} are already waiting. Make fewer calls at once, or raise ${option}.`;
    call.fail(new MemcachedError('OVERLOADED', message, { server: this.#server }));
    return false;
  }
}
