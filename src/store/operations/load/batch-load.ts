// `getOrSetMany` is a `getOrSet` for each key, whose loaders are gathered into one call of the application's.
//
// Invariant: a batch loads the keys that it has won before it waits for the others. If it waited first, two batches
// that had each won a key of the other's would wait for each other.

import { types } from 'node:util';
import { MemcachedError } from '../../../base/errors.js';
import { setImmediate } from '../../../base/timers.js';
import type { Core } from '../core.js';
import type { LoadCall, Loader } from './call.js';
import type { Flight } from './flights.js';
import { runLoader } from './origin.js';

/** A key whose lease has been won, and whose value is wanted. */
interface Wanted {
  call: LoadCall;
  flight: Flight | undefined;
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

export class BatchLoad {
  readonly #core: Core;
  /** It takes the missing keys first. */
  readonly #loader: Loader;
  #wanted: Wanted[] = [];
  #roundTrips = 0;
  #isPlanned = false;

  constructor(core: Core, loader: Loader) {
    this.#loader = loader;
    this.#core = core;
  }

  /** Counts a read or a claim of one key, after which that key may be wanted too. */
  track<T>(roundTrip: Promise<T>): Promise<T> {
    this.#roundTrips++;
    roundTrip.then(this.#onRoundTripEnd, this.#onRoundTripEnd);
    return roundTrip;
  }

  /** The loader of one key. */
  want(call: LoadCall, flight: Flight | undefined): Promise<unknown> {
    this.#plan();
    return new Promise((resolve, reject) => this.#wanted.push({ call, flight, resolve, reject }));
  }

  readonly #onRoundTripEnd = (): void => {
    if (--this.#roundTrips === 0 && this.#wanted.length > 0) this.#plan();
  };

  /** The count also drops to 0 between a key's read and its claim. A turn of the event loop later, the claim counts. */
  #plan(): void {
    if (this.#isPlanned) return;
    this.#isPlanned = true;
    setImmediate(() => {
      this.#isPlanned = false;
      if (this.#roundTrips === 0 && this.#wanted.length > 0) void this.#loadWanted();
    });
  }

  async #loadWanted(): Promise<void> {
    const wanted = this.#wanted.sort((one, other) => one.call.place - other.call.place);
    this.#wanted = [];
    const keys = [...new Set(wanted.map(({ call }) => call.name))];
    const serverKeys = new Set(wanted.map(({ call }) => call.serverKey));
    const first = wanted[0]!.call;
    const load = this.#loader;
    const flights = wanted.flatMap(({ flight }) => flight ?? []);
    try {
      const result = await runLoader(this.#core, first, serverKeys, flights, (...context) =>
        load([...keys], ...context),
      );
      const values = byKey(result, keys);
      for (const { call, resolve } of wanted) resolve(values.get(call.name));
    } catch (error) {
      for (const { reject } of wanted) reject(error);
    }
  }
}

function byKey(result: unknown, keys: readonly string[]): ReadonlyMap<unknown, unknown> {
  if (types.isMap(result)) return result;
  if (Array.isArray(result) && result.length === keys.length) return new Map(keys.map((key, at) => [key, result[at]]));
  const actual = Array.isArray(result) ? `${result.length} values` : `a value of type ${typeof result}`;
  throw new MemcachedError(
    'INVALID_ARGUMENT',
    `The loader of getOrSetMany was given ${keys.length} keys, and returned ${actual}. ` +
      'Return a Map by key, or an array with one value for each key, in their order.',
  );
}
