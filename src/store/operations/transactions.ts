// Invariant: what a transaction has not committed is never cached, and what it evicts stays evicted after it ends.
//
// An eviction inside a transaction comes too early. Others still see the old row, and cache it again:
//
//     request A, in a transaction              request B
//     updates the row
//     deletes the key                          misses, reads the old row, and caches it
//     commits
//     deletes the key again
import { Activity } from '../../base/activity.js';
import { MemcachedError, messageOf } from '../../base/errors.js';
import type { TransactionHooks } from '../options/store-options.js';
import type { Core } from './core.js';

/** Something that a transaction has done, and must do again. */
export type Eviction = (core: Core) => Promise<unknown>;

interface Transaction {
  /** It is `'unheard'` if `onEnd` failed, so that its end will go unnoticed. */
  state: 'open' | 'ended' | 'unheard';
  /** By what they evict, so that each is repeated once. */
  evictions: Map<string, Eviction>;
}

export class Transactions {
  /** The transactions whose evictions have yet to be repeated. */
  readonly unrepeated: Activity = new Activity();
  readonly #hooks: TransactionHooks;
  readonly #repeat: (evictions: Eviction[]) => Promise<void>;
  readonly #report: (error: MemcachedError) => void;
  readonly #known = new WeakMap<object, Transaction>();

  constructor(
    hooks: TransactionHooks,
    repeat: (evictions: Eviction[]) => Promise<void>,
    report: (error: MemcachedError) => void,
  ) {
    this.#hooks = hooks;
    this.#repeat = repeat;
    this.#report = report;
  }

  /**
   * Whether the caller is in a transaction. If the hook fails, the answer is yes, so that nothing uncommitted is
   * cached.
   */
  get isOpen(): boolean {
    return this.#current() !== undefined;
  }

  /** Notes an eviction to repeat when the caller's transaction ends, if it is in one. */
  repeatAtEnd(subject: string, eviction: Eviction): void {
    const transaction = this.#current();
    if (transaction?.state !== 'open') return;
    if (transaction.evictions.size === 0) this.unrepeated.begin();
    transaction.evictions.set(subject, eviction);
  }

  #current(): Transaction | undefined {
    try {
      const token = this.#hooks.current();
      if (!token) return undefined;
      if (Object(token) !== token || token instanceof Promise) throw new TypeError('It must give an object, at once.');
      const transaction = this.#known.get(token) ?? this.#follow(token);
      // A task that a transaction started, and did not await, may outlive it and still have its context.
      return transaction.state === 'ended' ? undefined : transaction;
    } catch (cause) {
      return this.#giveUp(newTransaction(), 'current', cause);
    }
  }

  #follow(token: object): Transaction {
    const transaction = newTransaction();
    this.#known.set(token, transaction);
    let ending: Promise<void> | undefined;
    const onEnd = (): Promise<void> => (ending ??= this.#end(transaction));
    const onFailure = (cause: unknown): unknown => this.#giveUp(transaction, 'onEnd', cause);
    try {
      Promise.resolve(this.#hooks.onEnd(onEnd)).catch(onFailure);
    } catch (cause) {
      onFailure(cause);
    }
    return transaction;
  }

  async #end(transaction: Transaction): Promise<void> {
    const isAwaited = transaction.state === 'open';
    transaction.state = 'ended';
    if (transaction.evictions.size === 0) return;
    await this.#repeat([...transaction.evictions.values()]).catch(this.#report);
    if (isAwaited) this.unrepeated.end();
  }

  #giveUp(transaction: Transaction, hook: keyof TransactionHooks, cause: unknown): Transaction {
    if (transaction.state === 'open') {
      transaction.state = 'unheard';
      if (transaction.evictions.size > 0) this.unrepeated.end();
    }
    const message =
      `transactions.${hook} failed, so the call ran uncached, and what it evicted is not evicted again after the ` +
      `commit. Make that function work wherever the cache is used. ${messageOf(cause)}`;
    this.#report(new MemcachedError('INVALID_ARGUMENT', message, { cause }));
    return transaction;
  }
}

function newTransaction(): Transaction {
  return { state: 'open', evictions: new Map() };
}
