import type { Previous } from '../../client/cluster.js';
import { payloadOf, storage } from '../../protocol/requests.js';
import type { ServerState } from '../entries/server-state.js';

// Each process times its own warm window. One whose changes no longer reach the previous list leaves
// a mark on the current nodes, so that the others stop reading what it has changed.

/** Never rejects. A node that cannot be reached goes without the mark. */
export async function markCold(
  servers: readonly ServerState[],
  namespaceStamp: string,
  previous: Previous,
): Promise<void> {
  // Any window that overlaps this one has ended by then.
  const request = storage('set', keyOf(namespaceStamp, previous), payloadOf(''), 2 * previous.warmFor);
  await Promise.allSettled(servers.map(({ node }) => node.send(request)));
}

export async function isMarkedCold(server: ServerState, namespaceStamp: string, previous: Previous): Promise<boolean> {
  return (await server.fetch('get', keyOf(namespaceStamp, previous))) !== undefined;
}

function keyOf(namespaceStamp: string, { layout }: Previous): string {
  return `${namespaceStamp}:cold:${layout.fingerprint}`;
}
