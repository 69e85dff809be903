// A lease is written into the entry under its key. This file alone knows how:
//
//     free ── claim ──▶ held ── time passes ──▶ overdue ── claim ──▶ held, "taken over": the same id
//      ▲                 │ fill: a new entry
//      └──── release ────┤
//     backing off ◀──────┘ release after a failure, with `retryAfter`
import { FORM } from '../../values/index.js';
import { type Entry, isAlive, randomId, type Tokens, toEntry } from './entry.js';

export type LeaseState = 'free' | 'held' | 'overdue' | 'backing off';

/** How a lease relates to one that was seen earlier under the same key. It is `'in vain'` if that one stored nothing. */
export type Succession = 'same' | 'taken over' | 'in vain' | 'new';

const NO_PAYLOAD = Buffer.alloc(0);

export function leaseStateOf(entry: Entry | undefined): LeaseState {
  const until = entry?.leaseUntil ?? 0;
  if (until > 0) return until > Date.now() ? 'held' : 'overdue';
  return -until > Date.now() ? 'backing off' : 'free';
}

/** In milliseconds, until a held lease is overdue. */
export function timeLeftOf(lease: Entry): number {
  return lease.leaseUntil - Date.now();
}

export function successionOf(earlier: Entry, entry: Entry | undefined): Succession {
  if (entry?.id === earlier.id) return entry.leaseUntil === earlier.leaseUntil ? 'same' : 'taken over';
  // Two signs show that the earlier load was of no use. A lease that follows a released one keeps its `writtenAt`. And
  // a lease over a live value means that its process could not decode what the earlier load stored.
  return entry && (entry.writtenAt === earlier.writtenAt || isAlive(entry, 0)) ? 'in vain' : 'new';
}

/** The entry with a lease on it. It continues the one before it, so a stale value stays readable under the lease. */
export function claimed(entry: Entry | undefined, tokens: Tokens, writtenAt: number, leaseUntil: number): Entry {
  const wasLeased = entry !== undefined && entry.leaseUntil > 0;
  if (!entry || !(wasLeased || entry.form === FORM.none || entry.keepUntil > Date.now())) {
    return toEntry(
      { form: FORM.none, payload: NO_PAYLOAD },
      { freshUntil: 0, keepUntil: 0 },
      tokens,
      writtenAt,
      leaseUntil,
    );
  }
  const added = tokens.stamps.filter(({ key }) => !entry.stamps.some((stamp) => stamp.key === key));
  // Taking over keeps the id, so that whichever load ends first is stored.
  return { ...entry, stamps: [...entry.stamps, ...added], id: wasLeased ? entry.id : randomId(), leaseUntil };
}

/** The entry without its lease. With `retryAt`, it is backing off until then. */
export function released(entry: Entry, retryAt = 0): Entry {
  return { ...entry, leaseUntil: retryAt === 0 ? 0 : -retryAt };
}

/** The entry without its lease, and without its value if that is stale. */
export function withdrawn(entry: Entry): Entry {
  const empty = { form: FORM.none, payload: NO_PAYLOAD, freshUntil: 0, keepUntil: 0, dependencies: [] };
  return released(isAlive(entry, 0) ? entry : { ...entry, ...empty });
}

/** The entry with a lease that is overdue by any clock. */
export function abandoned(entry: Entry): Entry {
  return { ...entry, leaseUntil: 1 };
}
