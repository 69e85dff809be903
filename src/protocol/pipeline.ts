import { type ErrorCode, MemcachedError, show } from '../base/errors.js';
import { Queue } from '../base/queue.js';
import { type Call, type ItemHeader, MORE, type Retrieval, UNEXPECTED } from './call.js';
import { encode } from './encode.js';
import { protocolError, type ReplyHandler, ReplyParser, spells } from './reply-parser.js';

const ERROR_LINE = /^(?:ERROR|CLIENT_ERROR|SERVER_ERROR)\b/;
/** After these, the server has read the whole command and goes on with the next. */
const CLEAN_REFUSAL = /^(?:SERVER_ERROR|CLIENT_ERROR cannot increment or decrement)/;

/** The calls in flight on one socket. It checks each reply against its request, and throws on any doubt. */
export class Pipeline implements ReplyHandler {
  readonly #server: string;
  readonly #parser: ReplyParser;
  readonly #calls = new Queue<Call>();
  /** How many of `#calls` each command stands for. */
  readonly #spans = new Queue<number>();
  /** The place, in the first command, after the key that was answered last. */
  #nextKey = 0;

  constructor(server: string, maxValueBytes: () => number) {
    this.#server = server;
    this.#parser = new ReplyParser(this, maxValueBytes);
  }

  /** The call that has waited longest. */
  get oldest(): Call | undefined {
    return this.#calls.at(0);
  }

  /** Whether part of the first command's reply has come. */
  get midReply(): boolean {
    return this.#nextKey > 0 || this.#parser.midReply;
  }

  /** Takes calls into flight and returns their bytes. */
  send(calls: readonly Call[]): string | Buffer {
    const { data, spans } = encode(calls);
    for (const span of spans) this.#spans.push(span);
    for (const call of calls) {
      call.sends++;
      this.#calls.push(call);
    }
    return data;
  }

  receive(bytes: Buffer, length: number): void {
    this.#parser.feed(bytes, length);
    // Left alone, the rest of it would pass for the reply to the next call.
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
    if (call.verb === 'gets' && header.cas === '') throw protocolError('answered gets without a CAS token');
    call.found = true;
    call.item = call.read(bytes, start, end, header);
  }

  onLine(line: string): void {
    const call = this.oldest;
    if (!call) throw protocolError('sent a reply that nobody asked for');
    if (call.kind === 'retrieval') {
      if (line !== 'END') throw this.#refusal(line);
      this.#nextKey = 0;
      for (let left = this.#spans.shift()!; left > 0; left--) {
        const retrieval = this.#calls.shift() as Retrieval<unknown>;
        retrieval.succeed(retrieval.item);
      }
      return;
    }
    const result = call.request.interpret(line);
    if (result === MORE) return;
    const refusal = result === UNEXPECTED ? this.#refusal(line) : undefined;
    if (refusal && !CLEAN_REFUSAL.test(line)) throw refusal;
    this.#spans.shift();
    this.#calls.shift();
    if (refusal) call.fail(refusal);
    else call.succeed(result);
  }

  #refusal(line: string): MemcachedError {
    // An unknown line may be a piece of somebody's value, so it is not quoted.
    if (!ERROR_LINE.test(line)) return protocolError('sent a line that is no answer to the command');
    let code: ErrorCode = 'SERVER';
    let hint = '';
    if (/unauthenticated|authentication/.test(line)) {
      code = 'AUTH';
      hint = ' Check auth: { username, password }.';
    } else if (line.includes('too large')) {
      code = 'VALUE_TOO_LARGE';
      hint = ` The key is ${show(this.oldest?.key)}. Set maxItemSize to the server's -I.`;
    }
    return new MemcachedError(code, `The server answered ${show(line)}.${hint}`, { server: this.#server });
  }
}
