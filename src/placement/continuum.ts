import { MemcachedError } from '../base/errors.js';
import { firstAtLeast } from '../base/search.js';

/** A point and its owner share one double while sorting: 32 bits for the point, 21 for the owner. */
const OWNERS = 2 ** 21;
const MOST_POINTS = 2 ** 24;

/** Consistent hashing: a circle of 32-bit points, each owned by a server. */
export class Continuum {
  readonly #points: Uint32Array;
  readonly #owners: Uint32Array;
  /** The first point in or after each equal arc of the circle. Starting there beats a binary search's guesswork. */
  readonly #arcStarts: Uint32Array;
  readonly #arcShift: number;

  /** `counts` has each server's number of points, and `pointsOf` makes them. */
  constructor(counts: readonly number[], pointsOf: (owner: number, count: number) => Iterable<number>) {
    const total = counts.reduce((sum, count) => sum + count, 0);
    if (total > MOST_POINTS) {
      throw new MemcachedError(
        'INVALID_ARGUMENT',
        `The ring would have ${total} points, and the most is ${MOST_POINTS}. Use smaller weights or fewer points.`,
      );
    }
    const packed = new Float64Array(total);
    let filled = 0;
    counts.forEach((count, owner) => {
      for (const point of pointsOf(owner, count)) packed[filled++] = point * OWNERS + owner;
    });
    // Of two servers on one point, this puts the earlier first, so it wins.
    packed.sort();
    this.#points = new Uint32Array(packed.map((entry) => Math.floor(entry / OWNERS)));
    this.#owners = new Uint32Array(packed.map((entry) => entry % OWNERS));
    this.#arcShift = Math.clz32(total | 1);
    this.#arcStarts = Uint32Array.from({ length: 2 ** (32 - this.#arcShift) }, (_, arc) =>
      firstAtLeast(this.#points, arc * 2 ** this.#arcShift),
    );
  }

  /** The owner of the first point at or after `hash`. */
  ownerOf(hash: number): number {
    return this.#owners[this.#indexOf(hash)]!;
  }

  /** Every point's owner, clockwise from `hash`. */
  *ownersFrom(hash: number): Generator<number> {
    const { length } = this.#owners;
    const first = this.#indexOf(hash);
    for (let walked = 0; walked < length; walked++) yield this.#owners[(first + walked) % length]!;
  }

  #indexOf(hash: number): number {
    const points = this.#points;
    let at = this.#arcStarts[hash >>> this.#arcShift]!;
    while (at < points.length && points[at]! < hash) at++;
    return at === points.length ? 0 : at;
  }
}
