import type { Call } from '../protocol/call.js';

/**
 * How a socket with unanswered calls has ended.
 * - `closed`: the other side ended the socket, so the server has run all of it that it will.
 * - `abandoned`: we ended it. The server may yet run what it holds, and that could undo a write that came later.
 */
export type Ending = 'closed' | 'abandoned';

const MOST_SENDS = 2;

/** Sorts the calls of one socket, given in call order, into those that are safe to send again and those that must fail. */
export function chooseRepeats(calls: readonly Call[], ending: Ending): { repeat: Call[]; fail: Call[] } {
  const repeat: Call[] = [];
  const fail: Call[] = [];
  const lastWrites = new Map(calls.flatMap((call, at) => (call.kind === 'command' ? [[call.key, at]] : [])));
  for (const [at, call] of calls.entries()) {
    // A write that was called after a read of its key may have run already, and the read must not see it.
    const isSafe =
      call.kind === 'retrieval'
        ? (lastWrites.get(call.key) ?? 0) <= at
        : ending === 'closed' && call.request.repeatable;
    (isSafe && call.sends < MOST_SENDS ? repeat : fail).push(call);
  }
  return { repeat, fail };
}
