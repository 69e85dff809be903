/** Counts work in progress, for whoever must wait for the end of it. */
export class Activity {
  #count = 0;
  #waiting: (() => void)[] = [];

  get count(): number {
    return this.#count;
  }

  begin(): void {
    this.#count++;
  }

  end(): void {
    if (--this.#count > 0 || this.#waiting.length === 0) return;
    for (const wake of this.#waiting.splice(0)) wake();
  }

  /** Counts the work until it settles, and returns it. Its failure then counts as handled. */
  track<T>(work: Promise<T>): Promise<T> {
    const end = (): void => this.end();
    this.begin();
    work.then(end, end);
    return work;
  }

  /** Resolves the next time that nothing is in progress. */
  idle(): Promise<void> {
    return this.#count === 0 ? Promise.resolve() : new Promise((wake) => this.#waiting.push(wake));
  }
}
