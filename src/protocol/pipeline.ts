import type { MemcachedError } from '../base/errors.js';
import { Queue } from '../base/queue.js';
import { type Call, type ItemHeader, MORE, type Retrieval, UNEXPECTED } from './call.js';
import { encode } from './encode.js';
import { isAtConnectionLimit, isCleanRefusal, readRefusal } from './refusals.js';
import { protocolError, type ReplyHandler, ReplyParser, spells } from './reply-parser.js';

/** The calls in flight on one socket. It checks each reply against its request, and throws on any doubt. */
export class Pipeline implements ReplyHandler {
  /** The bytes of the calls in flight. */
  bytes = 0;
  /** Rises with each item and each reply that comes for a batch. */
  batchProgress = 0;
  readonly #server: string;
  readonly #parser: ReplyParser;
  readonly #onGetRefused: () => void;
  readonly #calls = new Queue<Call>();
  /** How many of `#calls` each command stands for. */
  readonly #spans = new Queue<number>();
  /** The place, in the first command, after the key that was answered last. */
  #nextKey = 0;

  /** `onGetRefused` is called when a proxy refuses the get of one key, and the socket is still sound. */
  constructor(server: string, maxValueBytes: () => number, onGetRefused: () => void) {
    this.#server = server;
    this.#parser = new ReplyParser(this, maxValueBytes);
    this.#onGetRefused = onGetRefused;
  }

  /** How many calls are in flight. */
  get length(): number {
    return this.#calls.length;
  }

  /** The call that has waited longest. */
  get oldest(): Call | undefined {
    return this.#calls.at(0);
  }

  /** Whether the first command is a get of several keys. */
  get awaitsMergedGet(): boolean {
    return (this.#spans.at(0) ?? 0) > 1;
  }

  /** Whether part of the first command's reply has come. */
  get midReply(): boolean {
    return this.#nextKey > 0 || this.#parser.midReply;
  }

  /** Takes calls into flight and returns their bytes. */
  send(calls: readonly Call[], mergeReads: boolean = true): string | Buffer {
    const { data, spans } = encode(calls, mergeReads);
    for (const span of spans) this.#spans.push(span);
    for (const call of calls) {
      call.sends++;
      this.bytes += call.bytes;
      this.#calls.push(call);
    }
    return data;
  }

  receive(bytes: Buffer, length: number): void {
    this.#parser.feed(bytes, length);
    // If we kept these bytes, they would be taken for the start of the reply to the next call.
    if (this.#calls.length === 0 && this.#parser.midReply) throw protocolError('sent a reply that nobody asked for');
  }

  /** Gives up every call in flight, unsettled: those of the first command, and those behind it. */
  abandon(): { first: Call[]; rest: Call[] } {
    const rest = this.#calls.drain();
    const first = rest.splice(0, this.#spans.at(0) ?? 0);
    for (const call of first) {
      if (call.kind !== 'retrieval') continue;
      call.found = false;
      call.item = undefined;
    }
    return { first, rest };
  }

  onItemKey(bytes: Buffer, start: number, end: number): void {
    const span = this.oldest?.kind === 'retrieval' ? this.#spans.at(0)! : 0;
    // memcached answers in order and skips misses. The search wraps round for proxies that keep no order.
    for (let tried = 0, at = this.#nextKey; tried < span; tried++, at++) {
      if (at === span) at = 0;
      const call = this.#calls.at(at) as Retrieval<unknown>;
      if (!call.found && call.wireKey.length === end - start && spells(bytes, start, call.wireKey)) {
        this.#nextKey = at + 1;
        return;
      }
    }
    throw protocolError('sent a value that was not asked for');
  }

  onItem(bytes: Buffer, start: number, end: number, header: ItemHeader): void {
    const call = this.#calls.at(this.#nextKey - 1) as Retrieval<unknown>;
    if (call.verb === 'gets' && header.cas === undefined) throw protocolError('answered gets without a CAS token');
    if (call.batch) {
      call.batch.bytes += end - start;
      this.batchProgress++;
    }
    call.found = true;
    call.item = call.read(bytes, start, end, header);
  }

  onLine(line: string): void {
    const call = this.oldest;
    if (!call) {
      const refusal = this.#errorFor(line);
      throw isAtConnectionLimit(refusal) ? refusal : protocolError('sent a reply that nobody asked for');
    }
    if (call.kind === 'retrieval') {
      if (line === 'END') this.#finishGet();
      else this.#refuseGet(line);
      return;
    }
    const result = call.request.interpret(line);
    if (result === MORE) return;
    if (result === UNEXPECTED && !isCleanRefusal(line, 0)) throw this.#errorFor(line);
    const refusal = result === UNEXPECTED ? this.#errorFor(line) : undefined;
    this.#shiftCommand();
    this.#shiftCall();
    if (refusal) call.fail(refusal);
    else call.succeed(result);
  }

  #finishGet(): void {
    this.#nextKey = 0;
    for (let left = this.#shiftCommand(); left > 0; left--) {
      const retrieval = this.#shiftCall() as Retrieval<unknown>;
      retrieval.succeed(retrieval.item);
    }
  }

  #refuseGet(line: string): void {
    const refusal = this.#errorFor(line);
    if (this.#nextKey > 0 || !isCleanRefusal(line, this.#spans.at(0)!)) throw refusal;
    this.#onGetRefused();
    this.#shiftCommand();
    this.#shiftCall().fail(refusal);
  }

  /** Returns how many calls the command stood for. */
  #shiftCommand(): number {
    return this.#spans.shift()!;
  }

  #shiftCall(): Call {
    const call = this.#calls.shift()!;
    this.bytes -= call.bytes;
    if (call.batch) this.batchProgress++;
    return call;
  }

  #errorFor(line: string): MemcachedError {
    // An unknown line may be a piece of somebody's value, so it is not quoted.
    return (
      readRefusal(line, this.#server, this.oldest?.key) ?? protocolError('sent a line that is no answer to the command')
    );
  }
}
