import type { Body } from '../../values/index.js';
import { FORM } from '../../values/index.js';
import type { Location } from '../entries/location.js';
import type { Tokens } from '../entries/publish.js';
import { ensureTokens, publish, toTokens } from '../entries/publish.js';
import type { RawItem } from '../entries/server-state.js';
import type { Snapshot } from '../entries/snapshot.js';
import type { Entry, Lifetime } from '../format/entry.js';
import { decodeEntry, randomId } from '../format/entry.js';

const NO_VALUE: Body & Lifetime = { form: FORM.none, payload: Buffer.alloc(0), freshUntil: 0, keepUntil: 0 };
/** The placeholder outlives its lease by this much, so that a slow load that nobody took over can still be stored. */
const GRACE = 60_000;
const AT_ONCE = -1;
const FILL_ATTEMPTS = 3;

/** The right to fill a key. Any write, delete or invalidation after the claim voids it. */
export class Lease {
  readonly location: Location;
  readonly #placeholder: Entry;
  readonly #tokens: Tokens;
  readonly #claimedAt: number;

  private constructor(location: Location, placeholder: Entry, tokens: Tokens, claimedAt: number) {
    this.location = location;
    this.#placeholder = placeholder;
    this.#tokens = tokens;
    this.#claimedAt = claimedAt;
  }

  /** Claims the key, unless it has changed since `seen`. A stale value stays readable meanwhile. */
  static async claim(snapshot: Snapshot, term: number): Promise<Lease | undefined> {
    const { location, item, entry } = snapshot;
    const claimedAt = location.server.history.now();
    const current = await ensureTokens(location, snapshot.stamps);
    // The item was judged by a stamp that has been made since, so it may be somebody's sound lease.
    if (item && snapshot.stamps.some((read, at) => read.token !== current[at])) return undefined;
    const tokens = toTokens(location, current);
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
    const won = await location.server.whenCaughtUp(() => publish(location, placeholder, until, item));
    return won ? new Lease(location, placeholder, tokens, claimedAt) : undefined;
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
        this.location.server.journal.disown(this.id, this.location.space.stampKey);
        throw error;
      });
    }
  }

  async #fill(content: Body & Lifetime): Promise<void> {
    const entry: Entry = { ...content, ...this.#tokens, id: randomId(), writtenAt: this.#claimedAt, leaseUntil: 0 };
    for (let attempt = 0; attempt < FILL_ATTEMPTS; attempt++) {
      if (await this.#whileHeld((_, item) => publish(this.location, entry, entry.keepUntil, item))) return;
    }
  }

  /** Keeps a stale value, and leaves the lease alone if another has taken it over. */
  async #release(): Promise<void> {
    await this.#whileHeld(async (held, item) => {
      if (held.leaseUntil !== this.#placeholder.leaseUntil) return true;
      return publish(
        this.location,
        { ...held, leaseUntil: 0 },
        held.keepUntil > Date.now() ? held.keepUntil : AT_ONCE,
        item,
      );
    });
  }

  /** False if `change` lost a race, and may be tried again. */
  async #whileHeld(change: (held: Entry, item: RawItem) => Promise<boolean>): Promise<boolean> {
    const { server, serverKey: key } = this.location;
    const item = await server.whenCaughtUp(() => server.fetch('gets', key));
    const held = item && decodeEntry(item.bytes);
    return held?.id !== this.id || server.whenCaughtUp(() => change(held, item!));
  }
}
