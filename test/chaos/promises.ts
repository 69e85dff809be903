// What the manual promises of a change that had settled before a read began: the read does not give what it replaced.
// Each function here answers with the reason why that is not promised in some case, or with `undefined`.
// These reasons are the model's only exemptions.
import { JOURNAL_BOUND, RECORD_BOUND, RETRY_BOUND, RETURN_BOUND } from './settings.js';
import { now } from './timeline.js';

const COPIES = 2;

/** Why the read need not see the change, whatever the value that it found. */
export function whyNotBinding(change, read, key) {
  const isOwn = change.process === read.process;
  if (!isOwn && change.settledAt > read.asOf) return 'memory tier within maxAge';
  for (const view of read.views) {
    const reason =
      whyNotAcrossLists(change, read, key, view) ?? (isOwn ? undefined : whyNotThere(change, read, key, view));
    if (reason) return reason;
  }
  return undefined;
}

/** Why this one value may be read in spite of the change. */
export function whyStillReadable(origin, change, read, key) {
  if (mayHaveArrivedAfter(origin, change) && !isKnownAsLate(origin, read, key)) return 'late write';
  if (isColdMarkLost(change, read, key)) return 'cold mark lost';
  if (isWindowUnknown(change, key)) return 'job that found no record of its list';
  if (change.process !== read.process && isSharedOutageLoad(origin, read, key)) return 'load shared in an outage';
  return undefined;
}

/** The same limits, on the servers that an outer result involves. `carriers` are its loads, from the inside out. */
export function whyStillCarried(carriers, change, read, key) {
  if (carriers.length === 0 || change.process === read.process) return undefined;
  if (carriers.some((load) => isSharedOutageLoad(load, read, load.key))) return 'load shared in an outage';
  // A hit asks the server on which the inner call was read, even if the key has moved since.
  const [{ process, beganAt, settledAt }] = carriers;
  return process
    .viewsDuring(beganAt, settledAt)
    .map(({ list, down }) => (process.rehashes ? list.routeOf(key, down) : list.ownerOf(key)))
    .filter((server) => reachedAt(server, change, key) > read.asOf)
    .map((server) => whyNotHandedOn(change, read, server))
    .find(Boolean);
}

/** docs/nested-calls.md: `store.set` and `store.delete` of an inner key are not followed. */
export const reachesOuterResults = ({ kind, isInvalidation }) => isInvalidation || kind === 'evict';

/** Whether the change may not have reached the server. */
export function isMissedBy(server, { process, beganAt, settledAt, succeeded, views }, key) {
  if (process.rehashes && views.some(({ down }) => down.includes(server))) return true;
  // In a warm window, `true` speaks only of the new owner.
  const isVouchedFor = succeeded && views.every((view) => !view.isInWindow || view.list.ownerOf(key) === server);
  return !isVouchedFor && process.links.get(server).errors.touches(beganAt, settledAt);
}

/** When the change had reached the server at the latest, perhaps by its writer's replay. */
export function reachedAt(server, change, key) {
  const { process, settledAt } = change;
  return isMissedBy(server, change, key) ? process.links.get(server).caughtUp.firstFrom(settledAt) : settledAt;
}

/** The table in docs/resizing.md. */
function whyNotAcrossLists(change, read, key, view) {
  const { list } = view;
  for (const written of change.views) {
    if (written.list.number > list.number) {
      const reachesOldOwner = written.isInWindow && written.list.before === list;
      if (!reachesOldOwner && movesBetween(list, written.list, key).length > 0) return 'reader on an older list';
    }
    for (const move of movesBetween(written.list, list, key)) {
      const deadline = move.firstUseOf(key);
      if (change.settledAt > deadline) return 'writer on an older list';
      const oldOwner = written.list.ownerOf(key);
      if (
        move.isWarm &&
        reachedAt(oldOwner, change, key) > deadline &&
        !isKnownToCopiers(change, oldOwner, move, deadline)
      ) {
        return 'missed change unknown to a warm copy';
      }
      const reason = move.hasMovedBack(key, written.list) && whyListIsUnknown(change, written, read, view);
      if (reason) return reason;
    }
  }
  return undefined;
}

/** "Keys that move back" in docs/resizing.md: why the reader need not know of the list that the change was made under. */
function whyListIsUnknown(change, written, read, view) {
  const reachedBy = ({ process, judgedAt }, from, to) =>
    process.reachableServers(undefined, from, Math.min(to, judgedAt));
  if (view.hasStayed) {
    // It asks any one server.
    const from = read.asOf - RETURN_BOUND;
    const answering = reachedBy(read, from, Infinity).filter(
      ({ dataLoss }) => !dataLoss.touches(view.list.beganAt, read.asOf),
    );
    if (from < view.takenUpAt || answering.length < view.list.servers.length) return 'return to a list not yet noticed';
  }
  const told = reachedBy(change, written.takenUpAt, written.takenUpAt + 2 * RECORD_BOUND);
  const asked = reachedBy(read, view.takenUpAt, view.takenUpAt + RECORD_BOUND);
  const hasKept = ({ restarts }) =>
    !restarts.touches(written.list.beganAt, Math.min(view.takenUpAt + RECORD_BOUND, read.judgedAt));
  return told.some((server) => asked.includes(server) && hasKept(server))
    ? undefined
    : 'no record of the list within reach';
}

/** Any process may copy the key in its window, and checks the old owner's journal first. */
function isKnownToCopiers(change, oldOwner, move, deadline) {
  const { handedOnAt } = handOverOf(oldOwner, change);
  const until = Math.min(move.settledAt, now());
  const knows = (copier) => hasCopyWithinReach(change, oldOwner, copier, move.beganAt, Math.min(until, copier.endedAt));
  return handedOnAt < deadline && move.processes.every(knows);
}

/** Whether only a cold mark kept the old owner's value from being copied, and its server may have lost that mark. */
function isColdMarkLost(change, read, key) {
  return change.views.some(({ list, isInWindow }) => {
    if (!list.isWarm || !list.hasMoved(key) || change.beganAt > list.settledAt) return false;
    if (isInWindow && !isMissedBy(list.before.ownerOf(key), change, key)) return false;
    const until = Math.min(list.settledAt, read.settledAt);
    const keepers = [list.ownerOf(key), ...read.views.map(({ down }) => list.routeOf(key, down))];
    return keepers.some(({ dataLoss }) => dataLoss.touches(list.beganAt, until));
  });
}

/** Whether a job could not learn that others still copy the key: it reached no record of its list, or there was none. */
function isWindowUnknown({ process, views: [{ list }] }, key) {
  return process.wasFirstToRecord && list.hasMoved(key);
}

/** The resizes after `older`, up to `newer`, that moved the key. */
function movesBetween(older, newer, key) {
  const moves = [];
  for (let list = newer; list.number > older.number; list = list.before) if (list.hasMoved(key)) moves.push(list);
  return moves;
}

/** Why another process's change need not have taken effect on the server that the read went to. */
function whyNotThere(change, read, key, view) {
  const owner = view.list.ownerOf(key);
  const server = read.process.rehashes ? view.list.routeOf(key, view.down) : owner;
  if (server !== owner) {
    // Whenever its keys move, a process drops all that stand-ins held.
    if (change.settledAt < view.routedSince) return undefined;
    const wentThere = ({ list, down }) =>
      change.isInvalidation ? list.servers.includes(server) : list.routeOf(key, down) === server;
    if (!change.views.every(wentThere)) return 'disagreement about a down server';
  }
  return reachedAt(server, change, key) <= read.asOf ? undefined : whyNotHandedOn(change, read, server);
}

/** The least that must have become of a missed change: it is handed on before it settles, or by a retry, or by `close()`. */
export function handOverOf(server, { process: writer, beganAt, settledAt, judgedAt }) {
  const copies = Math.min(COPIES, writer.reachableServers(server, beganAt, judgedAt).length);
  if (copies > 0) return { copies, handedOnAt: settledAt };
  const { retried, losses } = writer.links.get(server);
  const handedOnAt = Math.min(retried.firstFrom(settledAt + RETRY_BOUND), writer.closedAt);
  return { copies: 1, handedOnAt: losses.touches(beganAt, handedOnAt) ? Infinity : handedOnAt };
}

/** The shared journal. */
function whyNotHandedOn(change, { process: reader, asOf, judgedAt }, server) {
  const { handedOnAt } = handOverOf(server, change);
  if (handedOnAt > asOf) return 'nobody could take the missed change';
  const connectedAt = Math.max(reader.startedAt, reader.links.get(server).connections.lastBefore(asOf));
  const checkedFrom = Math.max(connectedAt, asOf - JOURNAL_BOUND);
  if (checkedFrom < handedOnAt) return 'missed change within 2 s';
  return hasCopyWithinReach(change, server, reader, checkedFrom, judgedAt) ? undefined : 'no copy within reach';
}

/** The model does not know which servers hold the copies, so it assumes the worst. */
function hasCopyWithinReach(change, server, reader, from, to) {
  const { copies, handedOnAt } = handOverOf(server, change);
  const holders = new Set(change.process.viewsDuring(change.beganAt, handedOnAt).flatMap(({ list }) => list.servers));
  const reachable = reader.reachableServers(server, from, to);
  const isLost = (holder) => !reachable.includes(holder) || holder.dataLoss.touches(change.beganAt, to);
  return [...holders].filter((holder) => holder !== server && isLost(holder)).length < copies;
}

/** Whether a write failed or lost its socket, and what it had sent could still reach the server after the change began. */
function mayHaveArrivedAfter({ write, process }, change) {
  if (!write) return false;
  return [...process.links.values()].some((link) => {
    const isInDoubt = !write.succeeded || link.connections.touches(write.beganAt, write.settledAt);
    const carried = ({ openedAt, leftAt }) =>
      openedAt < write.judgedAt && leftAt > write.beganAt && leftAt < write.judgedAt;
    return isInDoubt && link.abandoned.some((socket) => carried(socket) && socket.drainedAt > change.beganAt);
  });
}

/** Only its own process knows a late write, and only until another has copied it in a warm resize. */
function isKnownAsLate({ process, write }, read, key) {
  const lists = process.viewsDuring(write.beganAt, read.settledAt).map(({ list }) => list);
  return (
    process === read.process &&
    !lists.some((list) => list.isWarm && list.hasMoved(key) && list.settledAt > write.beganAt)
  );
}

/** Whether the value is from this process's own load, and neither that call nor this one could reach the key's server. */
function isSharedOutageLoad(origin, read, key) {
  if (origin.write || origin.process !== read.process || !read.mayLoad) return false;
  const failedDuring = (from, to) =>
    read.process
      .viewsDuring(from, to)
      .some(({ list, down }) =>
        [list.ownerOf(key), list.routeOf(key, down)].some((each) =>
          read.process.links.get(each).errors.touches(from, to),
        ),
      );
  return failedDuring(origin.calledAt, origin.beganAt) && failedDuring(read.beganAt, read.settledAt);
}
