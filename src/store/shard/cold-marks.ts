import { CallBatch } from '../../protocol/call-batch.js';
import { payloadOf, storage } from '../../protocol/requests.js';
import type { Node } from '../../transport/node.js';
import { send } from './commands.js';

/** Whoever replays a mark from a journal may not know the window that it was for. */
const REPLAYED_MARK_TTL = 86_400_000;

/** ring/resizer.ts says what a cold mark is for. It goes as a batch, so that it is not refused for `maxPending`. */
export function setColdMark(node: Node, key: string, ttl: number = REPLAYED_MARK_TTL): Promise<unknown> {
  return send(node, storage('set', key, payloadOf(''), ttl), { batch: new CallBatch(1) });
}
