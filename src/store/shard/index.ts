// All that the rest of the store may use of this folder. The commands, the journal and the write window stay inside.
export type { Change, Turn } from './change.js';
export { Bells } from './journal/bells.js';
export type { Lease, Terms } from './lease.js';
export type { Location, Ownership } from './location.js';
export { Shard } from './shard.js';
export type { Snapshot } from './snapshot.js';
