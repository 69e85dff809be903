// A cached call may be made inside other work. If that is a load, its result comes to depend on the call. If it is a
// writing method, the call must not get a value that the method is about to evict.
import { currentFrame } from '../../../base/frames.js';
import { warnOnceFor } from '../../../base/warnings.js';
import { methodOf } from '../../../values/index.js';
import { allStampsOf, type Tokens } from '../../format/entry.js';
import type { Call } from '../../ring/call.js';
import { type Dependencies, type Gap, lastingGap, OUTAGE } from '../../ring/dependencies.js';
import type { Location } from '../../shard/index.js';
import type { Core } from '../core.js';
import { ANY_STAMP } from '../memory/memory-tier.js';
import type { LoadCall } from './call.js';

/** The content of a frame: a load, or a writing method. A `@CachePut` is both. */
export interface Work {
  core: Core;
  /** The server keys that get its result. */
  fills?: string | ReadonlySet<string>;
  /** What its result depends on. */
  dependencies?: Dependencies;
  /** The call that began the load. */
  call?: LoadCall;
  /** The server keys and the stamps that it will change when it ends. */
  evicts?: ReadonlySet<string>;
}

/** What a value rests on: the tokens of its entry or its load, and what those leave out. */
export interface Grounds {
  location: Location;
  tokens: Tokens;
  gap?: Gap | undefined;
}

export const WRITING: Gap = { reason: 'changed', isPrivate: true };

/** An inner value has result tags, but no entry that records their tokens. */
export function unknownResultTags(isLasting: boolean): Gap {
  const cause = 'one of its cached calls has resultTags, and a result that is not stored. Have that one stored';
  return isLasting ? lastingGap('result-tags-changed', cause) : { reason: 'result-tags-changed' };
}

export function reportGap(core: Core, call: Call, { reason, warning }: Gap): void {
  core.reporter.notStored(call, reason);
  if (warning) warnOnceFor(methodOf(call), core, warning, warning);
}

/** Where the cached calls inside this work add their stamps, if its result inherits. */
export function collectorOf(work: Work | undefined): Dependencies | undefined {
  return work?.call?.settings.inherit === false ? undefined : work?.dependencies;
}

export function fills(keys: Work['fills'], serverKey: string): boolean {
  return typeof keys === 'string' ? keys === serverKey : (keys?.has(serverKey) ?? false);
}

/** The work of this store that is going on around the caller, from the inside out. */
export function workAround(core: Core): Work[] | undefined {
  let around: Work[] | undefined;
  for (let frame = currentFrame(); frame; frame = frame.parent) {
    const work = frame.content as Work | undefined;
    if (work?.core === core && !around?.push(work)) around = [work];
  }
  return around;
}

/** The innermost work whose result gets stored: a load, or a `@CachePut`. */
export function nearestLoadIn(around: readonly Work[] | undefined): Work | undefined {
  return around?.find((work) => work.fills !== undefined);
}

/** The loads and the writing methods around one cached call. */
export class Surroundings {
  /** The dependencies of the outer result, if that is to depend on this call. */
  readonly outer: Dependencies | undefined;
  /** Whether the call is inside a load of its own key, which it would wait for. */
  readonly isOwnKey: boolean;
  readonly #around: readonly Work[];
  readonly #tables: Core['tables'];

  constructor({ tables }: Core, around: readonly Work[], call: LoadCall) {
    const nearest = nearestLoadIn(around);
    // A put or a batch may make the very call that it is filling. Its entry has that call's stamps already, as its own.
    const isSameCall = fills(nearest?.fills, call.serverKey) && (!nearest!.call || nearest!.call.batchLoad);
    this.outer = isSameCall ? undefined : collectorOf(nearest);
    this.isOwnKey = around.some((work) => fills(work.fills, call.serverKey));
    this.#around = around;
    this.#tables = tables;
    nearest?.call?.onInnerCall(call);
  }

  /** Whether the outer result can still be stored, so that this call must see to its dependencies. */
  get isInherited(): boolean {
    return this.outer !== undefined && !this.outer.gap;
  }

  /**
   * A value from memory may be `maxAge` old, and an outer result that was built on it would then outlast that bound.
   */
  get skipsMemory(): boolean {
    return this.isInherited || this.outer?.gap === OUTAGE;
  }

  readonly isBeingWritten = (key: string): boolean =>
    key === ANY_STAMP
      ? this.#tables.hasOpenWrites || this.#around.some(({ evicts }) => evicts)
      : this.#tables.isBeingWritten(key) || this.#around.some(({ evicts }) => evicts?.has(key));

  /** Whether the call must go around the cache, by its key and its tags alone. */
  bars({ serverKey, tagKeys }: LoadCall): boolean {
    const isBarred = this.isBeingWritten(serverKey) || tagKeys.some(this.isBeingWritten);
    if (isBarred) this.#noteUncommitted();
    return isBarred;
  }

  /** Whether the call may have a value with these grounds. If so, the outer result depends on them too. */
  accept(grounds: Grounds): boolean {
    const isBarred = grounds.gap
      ? this.isBeingWritten(ANY_STAMP)
      : allStampsOf(grounds.tokens).some(({ key }) => this.isBeingWritten(key));
    if (isBarred) this.#noteUncommitted();
    else this.inherit(grounds);
    return !isBarred;
  }

  inherit({ location, tokens, gap }: Grounds): void {
    if (gap) this.outer?.spoil(gap);
    else this.outer?.inherit(location, tokens);
  }

  /**
   * The call will read a write that may yet be rolled back. No load between that write and this call may store its
   * result.
   */
  #noteUncommitted(): void {
    const around = this.#around;
    const outermostWrite = around.findLastIndex(({ evicts }) => evicts);
    const inside = this.#tables.hasOpenWrites ? around : around.slice(0, outermostWrite);
    for (const { call, dependencies } of inside) if (call) dependencies!.spoil(WRITING);
    this.outer?.spoil(WRITING);
  }
}
