// A key that is being read takes kilobytes of heap, so a large batch is worked through a window at a time.
//
// Invariant: calls on one key still take effect in the order in which they were made. When a later call names a key
// that a batch has not come to, the batch starts that key first, out of turn.
import { AsyncResource } from 'node:async_hooks';
import { type Keyspace, readKey } from '../format/keyspace.js';

/**
 * How many keys are under way at a time. With a small window, the garbage collector frees most objects while they are
 * new, which is cheap. The window for loads is larger, because each one costs a call of the loader.
 */
export const WINDOW = { keys: 2000, loads: 5000 } as const;

/** What a batch does with its keys. All of a window are prepared first, so that a mistake in one starts none. */
export interface BatchWork<Prepared, Result> {
  window: number;
  prepare(name: string, place: number): Prepared;
  start(prepared: Prepared): Promise<Result>;
}

/** A batch, with the keys that it has yet to start. */
class Backlog {
  readonly space: Keyspace;
  readonly names: readonly string[];
  /** Starts the keys at these places, in the async context of the batch's caller. */
  readonly start: (places: number[]) => Promise<unknown>;
  /** The work on keys that were started out of turn, by their place. */
  readonly early: Map<number, Promise<unknown>> = new Map();
  /** The place at which the next window begins. */
  next = 0;
  /** Made when another call first needs it. */
  #placesOf: Map<string, number[]> | undefined;

  constructor(space: Keyspace, names: readonly string[], start: Backlog['start']) {
    this.space = space;
    this.names = names;
    this.start = AsyncResource.bind(start);
  }

  startEarly(name: string): void {
    this.#placesOf ??= placesByName(this.names, this.next);
    const places = this.#placesOf.get(name)?.filter((place) => place >= this.next);
    if (!places?.length) return;
    this.#placesOf.delete(name);
    const work = this.start(places);
    // The batch awaits it at its end, and passes a failure on then.
    work.catch(() => {});
    for (const place of places) this.early.set(place, work);
  }
}

export class LargeBatches {
  /** In the order of their calls. */
  readonly #backlogs = new Set<Backlog>();
  /** The batch that is starting keys right now. Those that came after it must not go first. */
  #starting: Backlog | undefined;

  /** Call this before any work on a key. */
  catchUp(space: Keyspace, name: string): void {
    if (this.#backlogs.size === 0) return;
    for (const backlog of this.#backlogs) {
      if (backlog === this.#starting) return;
      if (backlog.space.stampKey === space.stampKey) backlog.startEarly(name);
    }
  }

  /** The results in the order of the names. */
  run<P, R>(space: Keyspace, names: readonly string[], work: BatchWork<P, R>): Promise<R[]> {
    if (names.length > work.window) return this.#inWindows(space, Array.from(names, readKey), work);
    return Promise.all(Array.from(names, work.prepare).map(work.start));
  }

  async #inWindows<P, R>(space: Keyspace, names: readonly string[], work: BatchWork<P, R>): Promise<R[]> {
    const results = new Array<R>(names.length);
    const backlog: Backlog = new Backlog(space, names, async (places) => {
      const outer = this.#starting;
      this.#starting = backlog;
      let started: Promise<R>[];
      try {
        started = places.map((place) => work.prepare(names[place]!, place)).map(work.start);
      } finally {
        this.#starting = outer;
      }
      for (const [at, value] of (await Promise.all(started)).entries()) results[places[at]!] = value;
    });
    this.#backlogs.add(backlog);
    try {
      while (backlog.next < names.length) {
        const first = backlog.next;
        backlog.next = Math.min(first + work.window, names.length);
        const places = Array.from({ length: backlog.next - first }, (_, at) => first + at);
        await backlog.start(places.filter((place) => !backlog.early.has(place)));
      }
      await Promise.all(backlog.early.values());
      return results;
    } finally {
      this.#backlogs.delete(backlog);
    }
  }
}

function placesByName(names: readonly string[], from: number): Map<string, number[]> {
  const placesOf = new Map<string, number[]>();
  for (let place = from; place < names.length; place++) {
    const earlier = placesOf.get(names[place]!);
    if (earlier) earlier.push(place);
    else placesOf.set(names[place]!, [place]);
  }
  return placesOf;
}
