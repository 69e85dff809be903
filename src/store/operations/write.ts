import type { MemcachedError } from '../../base/errors.js';
import { toJsonForm } from '../../values/index.js';
import { markCold } from '../fleet/cold-mark.js';
import type { Slot, Target } from '../fleet/fleet.js';
import { inspectNow, readStamps } from '../fleet/inspect.js';
import { ensureTokens, publish, toTokens } from '../fleet/publish.js';
import { NO_TOKEN } from '../fleet/stamps.js';
import { type Body, type Entry, isAlive, type Lifetime, randomId } from '../format/entry.js';
import { lifetimeOf, type Policy } from '../policy.js';
import { isOutage } from '../reporter.js';
import type { Context } from './context.js';
import type { Change } from './write-order.js';

/** One part of a change, on one node. It resolves with the change's answer. */
type Step = (target: Target) => Promise<boolean>;

/** If invalidations outrun this many attempts, the entry stays invalid, as if the last had come just after it. */
const WRITE_ATTEMPTS = 4;

/** Stores a value. False if its node could not be reached. A value that is refused or expired removes the old one. */
export async function write(context: Context, slot: Slot, value: unknown, policy: Policy): Promise<boolean> {
  if (!context.settings.enabled) return false;
  const change = begin(context, slot);
  let succeeded = false;
  try {
    const lifetime = lifetimeOf(value, policy);
    const body = lifetime && context.codec.encode(policy.as === 'json' ? toJsonForm(value) : value);
    const step: Step = body
      ? (target) => put(context, change, target, body, lifetime)
      : (target) => drop(context, change, target);
    succeeded = await apply(context, change, step);
    return succeeded;
  } catch (mistake) {
    succeeded = await apply(context, change, (target) => drop(context, change, target));
    throw mistake;
  } finally {
    context.order.end(change, succeeded);
  }
}

/** Removes a value. True if there was one, and its node could be reached. */
export async function remove(context: Context, slot: Slot): Promise<boolean> {
  if (!context.settings.enabled) return false;
  const change = begin(context, slot);
  let existed = false;
  const succeeded = await apply(context, change, (target) =>
    inTurn(context, change, target, async () => {
      // An invalidated entry is still an item, so the server's own answer would mislead.
      const seen = inspectNow(target, 'get', context.fleet.history).catch(() => undefined);
      const deleted = await target.shard.stamps.remove(target.key);
      const sighting = await seen;
      existed ||= sighting ? sighting.entry !== undefined && isAlive(sighting.entry, 0) : deleted;
      return true;
    }),
  );
  context.order.end(change, succeeded);
  return succeeded && existed;
}

function begin({ order, flights }: Context, slot: Slot): Change {
  flights.invalidate(slot.key);
  return order.begin(slot);
}

/** Runs a step wherever the key may be held. The previous owner comes first, which copying relies on. */
async function apply(context: Context, change: Change, step: Step): Promise<boolean> {
  const { fleet, reporter } = context;
  const { slot } = change;
  try {
    const preparing = fleet.prepareChange();
    if (preparing) await preparing;
  } catch (error) {
    fleet.unplaced.add(slot.key, slot.space.stamp);
    reporter.outage(error as MemcachedError);
    return false;
  }
  const { layout, previous } = fleet.cluster;
  const old = fleet.previousTarget(slot);
  if (old) {
    if (!(await applyOn(context, change, old, step)))
      await markCold([fleet.target(slot).shard], slot.space.stamp, previous!);
    // Another change of the list has made the new owner a previous one.
    if (fleet.cluster.layout !== layout) return apply(context, change, step);
  }
  return applyOn(context, change, fleet.target(slot), step);
}

async function applyOn({ order, reporter }: Context, change: Change, target: Target, step: Step): Promise<boolean> {
  const { shard, standsInFor, key, space } = target;
  standsInFor?.missed(key, space.stamp);
  try {
    return await step(target);
  } catch (error) {
    if (!isOutage(error)) throw error;
    // It takes its turn even if it was never sent, so that no earlier change is sent after it.
    order.overtaker(change);
    shard.missed(key, space.stamp);
    reporter.outage(error);
    return false;
  }
}

/** Sends, unless a later change of the key has been sent. Then that one's outcome is this one's. */
function inTurn<T>({ order }: Context, change: Change, target: Target, send: () => Promise<T>): Promise<T | boolean> {
  return target.shard.whenCaughtUp<T | boolean>(() => order.overtaker(change)?.done ?? send());
}

function drop(context: Context, change: Change, target: Target): Promise<boolean> {
  return inTurn(context, change, target, () => deleteItem(target));
}

async function deleteItem({ shard, key }: Target): Promise<true> {
  await shard.stamps.remove(key);
  return true;
}

/** Writes with the tokens last seen, reads the stamps in the same flush, and writes again if they had changed. */
async function put(context: Context, change: Change, target: Target, body: Body, lifetime: Lifetime): Promise<boolean> {
  const { packer, fleet } = context;
  const { shard, space, scopes } = target;
  const writtenAt = fleet.history.now();
  const { form, payload } = packer.isReady(target, body) ? body : await packer.pack(target, body, lifetime.keepUntil);
  for (let attempt = 0; attempt < WRITE_ATTEMPTS; attempt++) {
    let tokens = [space.stamp, ...scopes].map((scope) => shard.stamps.lastSeen(scope));
    if (tokens.includes(NO_TOKEN)) tokens = await shard.whenCaughtUp(() => ensureTokens(target));
    const entry: Entry = {
      form,
      payload,
      ...lifetime,
      ...toTokens(target, tokens),
      id: randomId(),
      writtenAt,
      leaseUntil: 0,
    };
    const outcome = await inTurn(context, change, target, async () => {
      if (change.voided) return deleteItem(target);
      const reads = readStamps(target);
      try {
        await publish(target, entry, entry.keepUntil, 'anything');
      } catch (error) {
        // Only the socket was lost. The second try has a new id, since the first may yet arrive.
        if (attempt === 0 && shard.node.isUp && (error as MemcachedError).code === 'NODE_UNAVAILABLE') return 'redo';
        throw error;
      }
      return reads.every((read, at) => read.token === tokens[at]) || 'redo';
    });
    if (outcome !== 'redo') return outcome;
  }
  return true;
}
