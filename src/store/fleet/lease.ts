import { type Body, decodeEntry, type Entry, FORM, type Lifetime, randomId } from '../format/entry.js';
import type { Target } from './fleet.js';
import type { Sighting } from './inspect.js';
import { ensureTokens, publish, type Tokens, toTokens } from './publish.js';
import type { RawItem } from './shard.js';

const NO_VALUE: Body & Lifetime = { form: FORM.none, payload: Buffer.alloc(0), freshUntil: 0, keepUntil: 0 };
/** The placeholder outlives its lease by this much, so that a slow load that nobody took over can still be stored. */
const GRACE = 60_000;
const AT_ONCE = -1;
const FILL_ATTEMPTS = 3;

/** The right to fill a key. Any write, delete or invalidation after the claim voids it. */
export class Lease {
  readonly target: Target;
  readonly #placeholder: Entry;
  readonly #tokens: Tokens;
  readonly #claimedAt: number;

  private constructor(target: Target, placeholder: Entry, tokens: Tokens, claimedAt: number) {
    this.target = target;
    this.#placeholder = placeholder;
    this.#tokens = tokens;
    this.#claimedAt = claimedAt;
  }

  /** Claims the key, unless it has changed since `seen`. A stale value stays readable meanwhile. */
  static async claim(seen: Sighting, term: number, claimedAt: number): Promise<Lease | undefined> {
    const { target, item, entry } = seen;
    const current = await ensureTokens(target, seen.stamps);
    // The item was judged by a stamp that has been made since, so it may be somebody's sound lease.
    if (item && seen.stamps.some((read, at) => read.token !== current[at])) return undefined;
    const tokens = toTokens(target, current);
    const now = Date.now();
    const kept = entry && (entry.keepUntil > now || entry.leaseUntil > 0) ? entry : undefined;
    const added = tokens.stamps.filter(({ key }) => !kept?.stamps.some((stamp) => stamp.key === key));
    const placeholder: Entry = {
      ...(kept ?? { ...NO_VALUE, ...tokens, writtenAt: claimedAt }),
      stamps: [...(kept?.stamps ?? []), ...added],
      // A takeover keeps the id, so whichever load ends first is stored, even if all of them are overdue.
      id: entry?.leaseUntil ? entry.id : randomId(),
      leaseUntil: now + term,
    };
    const until = Math.max(placeholder.keepUntil, placeholder.leaseUntil + GRACE);
    const won = await target.shard.whenCaughtUp(() => publish(target, placeholder, until, item));
    return won ? new Lease(target, placeholder, tokens, claimedAt) : undefined;
  }

  get id(): number {
    return this.#placeholder.id;
  }

  /** Stores what `prepare` gives, unless the lease is void. With nothing to store, the next caller may load at once. */
  async settle(prepare: () => Promise<(Body & Lifetime) | undefined>): Promise<void> {
    let content: (Body & Lifetime) | undefined;
    try {
      content = await prepare();
    } finally {
      await (content ? this.#fill(content) : this.#release()).catch((error: unknown) => {
        // The placeholder may be left behind. At least this process need not wait for it.
        this.target.shard.journal.disown(this.id, this.target.space.stamp);
        throw error;
      });
    }
  }

  async #fill(content: Body & Lifetime): Promise<void> {
    const entry: Entry = { ...content, ...this.#tokens, id: randomId(), writtenAt: this.#claimedAt, leaseUntil: 0 };
    for (let attempt = 0; attempt < FILL_ATTEMPTS; attempt++) {
      if (await this.#whileHeld((_, item) => publish(this.target, entry, entry.keepUntil, item))) return;
    }
  }

  /** Keeps a stale value, and leaves the lease alone if another has taken it over. */
  async #release(): Promise<void> {
    await this.#whileHeld(async (held, item) => {
      if (held.leaseUntil !== this.#placeholder.leaseUntil) return true;
      return publish(
        this.target,
        { ...held, leaseUntil: 0 },
        held.keepUntil > Date.now() ? held.keepUntil : AT_ONCE,
        item,
      );
    });
  }

  /** False if `change` lost a race, and may be tried again. */
  async #whileHeld(change: (held: Entry, item: RawItem) => Promise<boolean>): Promise<boolean> {
    const { shard, key } = this.target;
    const item = await shard.whenCaughtUp(() => shard.fetch('gets', key));
    const held = item && decodeEntry(item.bytes);
    return held?.id !== this.id || shard.whenCaughtUp(() => change(held, item!));
  }
}
