// Each process times its own warm window, so one may still read from the previous list after another has stopped
// writing to it:
//
//     process A, past its window               process B, still in its window
//     leaves a cold mark on the new owner
//     deletes a key on the new owner only      misses on the new owner
//                                              finds the old value on the previous owner, but also the mark: a miss
//
// A process leaves the same mark when a change of its fails on a previous owner.

import type { WarmWindow } from '../../client/cluster.js';
import { CallBatch } from '../../protocol/call-batch.js';
import { payloadOf, storage } from '../../protocol/requests.js';
import type { Node } from '../../transport/node.js';
import { coldMarkKey } from '../format/keyspace.js';
import { fetchItem, send } from './commands.js';
import type { Location } from './location.js';
import type { ServerState } from './shard.js';

/** Whoever replays a mark from a journal may not know the window that it was for. */
const REPLAYED_MARK_TTL = 86_400_000;

/** By this long after one process's window has ended, every window that overlapped it has ended too. */
export function coldMarkTtlOf({ warmFor }: WarmWindow): number {
  return 2 * warmFor;
}

/** Never rejects. The mark of a server that cannot be reached goes into its journal. */
export async function markCold(
  servers: readonly ServerState[],
  namespaceStampKey: string,
  previous: WarmWindow,
): Promise<void> {
  const key = coldMarkKey(namespaceStampKey, previous.membership.fingerprint);
  await Promise.all(
    servers.map(({ node, journal }) =>
      setMark(node, key, coldMarkTtlOf(previous)).catch(() => journal.addAndHandOn(key)),
    ),
  );
}

export function replayColdMark(node: Node, key: string): Promise<unknown> {
  return setMark(node, key, REPLAYED_MARK_TTL);
}

export async function isMarkedCold(onNewOwner: Location, previous: WarmWindow): Promise<boolean> {
  const { server, space } = onNewOwner;
  const key = coldMarkKey(space.stampKey, previous.membership.fingerprint);
  const replaying = server.journal.replayKeys([key]);
  if (replaying) await replaying;
  return (await fetchItem(server.node, 'get', key, onNewOwner)) !== undefined;
}

/** It goes as a batch, so that it is not refused for `maxPending`. */
function setMark(node: Node, key: string, ttl: number): Promise<unknown> {
  return send(node, storage('set', key, payloadOf(''), ttl), { batch: new CallBatch(1) });
}
