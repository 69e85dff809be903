// Turns a key into its value. An outage is reported and counts as a miss.
import { performance } from 'node:perf_hooks';
import type { MemcachedError } from '../../base/errors.js';
import type { WarmWindow } from '../../client/cluster.js';
import { type Body, UnknownClass } from '../../values/index.js';
import { CHUNKED, COMPRESSED, type Entry, isAlive } from '../format/entry.js';
import type { MissReason } from '../monitoring/facts.js';
import type { Call } from '../ring/call.js';
import { Snapshot, type Verb } from '../shard/index.js';
import type { Core } from './core.js';
import { readFromPreviousOwner } from './warm-copy.js';

export interface ReadResult {
  /** `undefined` on a miss. */
  value: unknown;
  freshUntil: number;
  /** What the key's server holds; `undefined` if it could not be read, or the memory tier answered. */
  snapshot?: Snapshot;
  /** Set if the value came from the key's previous owner. */
  previous?: Snapshot;
  missReason?: MissReason;
}

/** What a caller makes of a read. */
type Answer<T> = (found: ReadResult) => T | Promise<T>;

export const UNREAD: ReadResult = { value: undefined, freshUntil: 0, missReason: 'outage' };

export function get<T>(core: Core, call: Call, pick: (found: ReadResult) => T): Promise<T> {
  const answer = (found: ReadResult): T => {
    if (found.value === undefined) core.reporter.miss(call, found.missReason, found.snapshot?.changedStamp);
    else core.reporter.lookup(call, 'hit');
    return pick(found);
  };
  const remembered = recall(core, call);
  return remembered ? Promise.resolve(answer(remembered)) : new Read(core, call, 0, answer).start('get');
}

/** A value counts for `staleness` milliseconds beyond its TTL. */
export async function has(core: Core, call: Call, staleness = 0): Promise<boolean> {
  return (recall(core, call) ?? (await read(core, call, 'get', staleness))).value !== undefined;
}

/** The value from the memory tier, if there is one and it has the key. */
export function recall({ memory }: Core, call: Call, isBarred?: (stampKey: string) => boolean): ReadResult | undefined {
  const remembered = call.usesMemory ? memory?.recall(call, isBarred) : undefined;
  const value = remembered && memory!.valueOf(remembered);
  return value === undefined ? undefined : { value, freshUntil: remembered!.freshUntil };
}

export function read(core: Core, call: Call, verb: Verb, staleness: number): Promise<ReadResult> {
  return new Read(core, call, staleness, (found) => found).start(verb);
}

/** One read from the key's server. A healthy hit is judged, decoded and answered in the one continuation of its reply. */
export class Read<T> implements ReadResult {
  value: unknown = undefined;
  freshUntil = 0;
  snapshot!: Snapshot;
  declare previous?: Snapshot;
  missReason: MissReason | undefined = undefined;
  readonly #core: Core;
  readonly #call: Call;
  readonly #staleness: number;
  readonly #answer: Answer<T>;
  /** For the memory tier, which must not keep a value from before a write that was called after this read. */
  readonly #calledAt: number;

  constructor(core: Core, call: Call, staleness: number, answer: Answer<T>) {
    this.#core = core;
    this.#call = call;
    this.#staleness = staleness;
    this.#answer = answer;
    this.#calledAt = core.memory ? performance.now() : 0;
  }

  start(verb: Verb): Promise<T> {
    const { settings, changes } = this.#core;
    if (!settings.enabled) return Promise.resolve({ ...UNREAD, missReason: 'disabled' as const }).then(this.#answer);
    // A later write waits for the same promise. One more `then` here would let that write overtake this read.
    return changes.beforeRead(this.#call.serverKey)?.then(() => this.#send(verb)) ?? this.#send(verb);
  }

  #send(verb: Verb): Promise<T> {
    const failOpen = (error: unknown): T | Promise<T> =>
      this.#answer(this.#core.reporter.failOpen(error, this.#call) || UNREAD);
    const preparing = this.#core.cluster.prepare();
    if (preparing) return preparing.then(() => this.#send(verb), failOpen);
    const { warm } = this.#core.cluster;
    const snapshot = new Snapshot(this.#core.router.locate(this.#call), warm ? 'gets' : verb);
    this.snapshot = snapshot;
    return snapshot.arrival.then((item) => {
      const judging = snapshot.judge(item);
      const { entry } = snapshot;
      if (judging || warm || isFitted(entry)) return this.#lookFurther(judging, warm).then(this.#answer, failOpen);
      if (!this.#takeFromMemory(entry)) this.#take(entry, entry);
      return this.#answer(this);
    }, failOpen);
  }

  /** For a read that needs more round trips: to judge its entry, to look on the previous owner, or for chunks. */
  async #lookFurther(judging: Promise<Snapshot> | undefined, warm: WarmWindow | undefined): Promise<this> {
    const core = this.#core;
    const snapshot = judging ? await judging : this.snapshot;
    this.snapshot = snapshot;
    // During a warm resize, a value that the new owner lacks may still be on the previous one.
    const previous =
      warm && warm === core.cluster.previous && !snapshot.entry?.form && core.router.locatePrevious(this.#call);
    if (previous) this.previous = await readFromPreviousOwner(core, snapshot, previous);
    const { entry, location } = (previous ? this.previous : snapshot) ?? {};
    if (this.#takeFromMemory(entry)) return this;
    this.#take(
      entry,
      this.#isAlive(entry) && isFitted(entry) ? await location!.shard.fitter.restore(location!, entry) : entry,
    );
    return this;
  }

  #takeFromMemory(entry: Entry | undefined): boolean {
    const { memory } = this.#core;
    if (!memory || !this.#call.usesMemory || !this.#isAlive(entry)) return false;
    this.value = memory.confirm(this.#call, entry, this.#calledAt);
    this.freshUntil = entry.freshUntil;
    return this.value !== undefined;
  }

  #take(entry: Entry | undefined, body: Body | undefined): void {
    const { memory } = this.#core;
    const call = this.#call;
    const isLive: boolean = this.#isAlive(entry);
    const value = isLive && body ? this.#decode(body) : undefined;
    if (value === undefined || value instanceof UnknownClass) {
      memory?.forget(call.serverKey, this.#calledAt);
      // A placeholder has no value, so to the caller the key is absent.
      const whyNoEntry = entry?.form ? 'expired' : (this.snapshot.flaw ?? 'absent');
      this.missReason = value ? 'unknown-class' : isLive ? 'unreadable' : whyNoEntry;
    } else {
      this.value = (call.usesMemory ? memory?.remember(call, entry!, body!, this.#calledAt) : undefined) ?? value;
      this.freshUntil = entry!.freshUntil;
    }
  }

  #isAlive(entry: Entry | undefined): entry is Entry {
    return entry !== undefined && isAlive(entry, this.#staleness);
  }

  #decode(body: Body): unknown {
    try {
      return this.#core.codec.decode(body, this.#call);
    } catch (error) {
      return void this.#core.reporter.report(error as MemcachedError, this.#call);
    }
  }
}

function isFitted(entry: Entry | undefined): boolean {
  return entry !== undefined && (entry.form & (CHUNKED | COMPRESSED)) !== 0;
}
