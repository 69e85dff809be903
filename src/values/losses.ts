import { show } from '../base/errors.js';
import { warnOnceFor } from '../base/warnings.js';
import { type Asker, NO_PRODUCER } from './classes/learned.js';

/** What a store could not keep or give back, though no call failed. */
export interface LossCounts {
  /** Reads of a sound entry that held a class which this process did not know. */
  unknownClassMisses: number;
  /** Hidden properties that were left out of a stored value. */
  droppedProperties: number;
}

/** A new process misses a few times before it has learned a class. This many misses mean that it will not stop. */
const MISSES_BEFORE_WARNING = 20;
const MOST_STREAKS = 1000;

/** Counts those losses, and warns of the ones that last. */
export class Losses {
  readonly counts: LossCounts = { unknownClassMisses: 0, droppedProperties: 0 };
  /** The misses of each class for each loader. */
  readonly #streaks = new Map<string, number>();
  /** A burst of calls misses all at once, so a streak grows by one in each turn of the event loop. */
  readonly #grownThisTurn = new Set<string>();

  dropped(property: string, asker: Asker | undefined): void {
    this.counts.droppedProperties++;
    const message =
      `The hidden property ${show(property)} cannot be stored, so a hit does not have it. ` +
      'If you need it, copy its data into an ordinary field. If not, cache a copy without it: { ...value }.';
    warnOnceFor(asker?.method, this, `hidden ${property}`, message, 'CODEC');
  }

  /** Counts a miss. A slow first load explains any number of them, so none warns until the loader has given a value. */
  missed(className: string, asker: Asker, hasLoaded: boolean): void {
    this.counts.unknownClassMisses++;
    const streak = `${className} ${asker.producer}`;
    if ((asker.producer !== NO_PRODUCER && !hasLoaded) || this.#grownThisTurn.has(streak)) return;
    if (this.#grownThisTurn.add(streak).size === 1) setImmediate(() => this.#grownThisTurn.clear());
    if (this.#streaks.size >= MOST_STREAKS) this.#streaks.clear();
    const misses = (this.#streaks.get(streak) ?? 0) + 1;
    this.#streaks.set(streak, misses);
    if (misses !== MISSES_BEFORE_WARNING) return;
    const message =
      `Reads keep missing entries that hold an instance of ${show(className)}, which this process does not know in ` +
      'the form that was stored. Another process or build wrote them, or its instances differ in their fields. ' +
      `List the class in every process: classes: [${/^[\w$]+$/.test(className) ? className : 'TheClass'}], ` +
      'or classes: { StoredName: TheClass } if the build is minified.';
    warnOnceFor(asker.method, this, `unknown ${className}`, message, 'CODEC');
  }
}
