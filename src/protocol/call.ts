import type { MemcachedError } from '../base/errors.js';
import { measureKey } from '../limits/key.js';
import type { CallBatch } from './call-batch.js';

/** Counts calls from their admission until they settle. */
export interface Ledger {
  release(call: Call): void;
}

// The result types of the calls in one queue have nothing in common.
// biome-ignore lint/suspicious/noExplicitAny: see above
export type Call = Retrieval<any> | Command<any>;

/** A request that waits for its answer. It ends through callbacks, so that a batch needs only one promise. */
abstract class PendingCall<Result> {
  /** When the call times out, by the transport's clock. */
  deadline = 0;
  /** How many sockets it has been written to. */
  sends = 0;
  /** Its connection in the pool. Calls on one lane reach the server in call order. */
  lane: number | undefined = undefined;
  batch: CallBatch | undefined = undefined;
  ledger: Ledger | undefined = undefined;
  /** Offers the call to another server, if its own is down before it is sent. True if one took it. */
  reroute: ((call: Call) => boolean) | undefined = undefined;
  readonly #resolve: (result: Result) => void;
  readonly #reject: (error: MemcachedError) => void;

  constructor(resolve: (result: Result) => void, reject: (error: MemcachedError) => void) {
    this.#resolve = resolve;
    this.#reject = reject;
  }

  succeed(result: Result): void {
    this.ledger?.release(this as unknown as Call);
    this.#resolve(result);
  }

  fail(error: MemcachedError): void {
    this.ledger?.release(this as unknown as Call);
    this.#reject(error);
  }
}

/** A token has 64 bits. It is a number where that is exact, which saves making a string for each item. */
export type CasToken = number | string;

/** The parts of a `VALUE` line that follow the key. The parser reuses one such object. */
export interface ItemHeader {
  flags: number;
  /** `undefined` unless the command was a `gets`. */
  cas: CasToken | undefined;
  /** Whether the value has a buffer of its own. If not, its bytes are overwritten by the next read. */
  ownsBuffer: boolean;
}

/** Turns an item into a call's result. It must not throw. */
export type ItemReader<T> = (bytes: Buffer, start: number, end: number, header: ItemHeader) => T;

export type RetrievalVerb = 'get' | 'gets' | 'config get';

/** A read of one key. Neighbouring ones travel as one command. */
export class Retrieval<T> extends PendingCall<T | undefined> {
  readonly kind = 'retrieval';
  readonly verb: RetrievalVerb;
  readonly key: string;
  /** The key with one character per byte, to compare with the reply's. */
  readonly wireKey: string;
  readonly read: ItemReader<T>;
  /** The item is held back until the reply's `END` shows that the reply was sound. */
  found = false;
  item: T | undefined = undefined;

  constructor(
    verb: RetrievalVerb,
    key: string,
    read: ItemReader<T>,
    resolve: (item: T | undefined) => void,
    reject: (error: MemcachedError) => void,
  ) {
    super(resolve, reject);
    this.verb = verb;
    this.key = key;
    this.wireKey = measureKey(key) === key.length ? key : Buffer.from(key).toString('latin1');
    this.read = read;
  }

  get bytes(): number {
    return this.wireKey.length;
  }
}

/** A line that is no answer to the command. */
export const UNEXPECTED: unique symbol = Symbol.for('memcached-ring.unexpected');
/** A line of an answer that goes on. */
export const MORE: unique symbol = Symbol.for('memcached-ring.more');

/** A value on its way to the server. */
export interface Payload {
  data: string | Uint8Array;
  bytes: number;
  flags: number;
}

/** A command that is answered in lines, checked and ready for the wire. */
export interface Request<T> {
  /** Empty for a command without a key. */
  key: string;
  line: string;
  payload: Payload | undefined;
  /** Whether running it twice leaves the server as running it once does. */
  repeatable: boolean;
  interpret(line: string): T | typeof UNEXPECTED | typeof MORE;
}

/** Any call but a read. */
export class Command<T> extends PendingCall<T> {
  readonly kind = 'command';
  readonly request: Request<T>;

  constructor(request: Request<T>, resolve: (result: T) => void, reject: (error: MemcachedError) => void) {
    super(resolve, reject);
    this.request = request;
  }

  get key(): string {
    return this.request.key;
  }

  get bytes(): number {
    return this.request.line.length + (this.request.payload?.bytes ?? 0);
  }
}
