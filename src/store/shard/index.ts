// All that the rest of the store may use of this folder. Only this folder makes commands.
export { applyChange, type Change, replaceEntry, type Turn } from './change.js';
export { Bells } from './journal/bells.js';
export { claimLease, type Lease } from './lease.js';
export type { Location, Ownership } from './location.js';
export { Shard } from './shard.js';
export { Snapshot, takeSnapshot, type Verb } from './snapshot.js';
