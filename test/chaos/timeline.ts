let latest = 0;

/** Milliseconds, but never the same twice, so that any two events have an order. */
export function now() {
  latest = Math.max(performance.now(), latest + 1e-6);
  return latest;
}

/** The moments and the spans of time in which something was so. */
export class Timeline {
  /** In order, and not overlapping. The last one ends at `Infinity` while it is open. */
  #spans = [];
  #open = 0;

  /** It is so from now until the returned function is called. Such spans may overlap. */
  begin() {
    if (this.#open++ === 0) this.#spans.push({ from: now(), to: Infinity });
    return () => {
      if (--this.#open === 0) this.#spans.at(-1).to = now();
    };
  }

  /** It is so at this moment. */
  mark() {
    this.begin()();
  }

  /** Whether it was so at any time between the two. */
  touches(from, to) {
    return this.firstFrom(from) <= to;
  }

  /** The first time from `time` on at which it was so, or `Infinity`. */
  firstFrom(time) {
    return Math.max(time, this.#spans[this.#countEndedBefore(time)]?.from ?? Infinity);
  }

  /** The last time before `time` at which it stopped being so, or `-Infinity`. */
  lastBefore(time) {
    return this.#spans[this.#countEndedBefore(time) - 1]?.to ?? -Infinity;
  }

  #countEndedBefore(time) {
    let [low, high] = [0, this.#spans.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#spans[middle].to < time) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
