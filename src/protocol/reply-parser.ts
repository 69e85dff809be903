import { MemcachedError } from '../base/errors.js';
import type { ItemHeader } from './call.js';

/** Receives replies piece by piece. It throws to refuse one. */
export interface ReplyHandler {
  /** An item begins, and its key is at `bytes[start..end]`. */
  onItemKey(bytes: Buffer, start: number, end: number): void;
  /** That item's value is at `bytes[start..end]`. */
  onItem(bytes: Buffer, start: number, end: number, header: ItemHeader): void;
  /** Any other line, without its CRLF. */
  onLine(line: string): void;
}

const CR = 0x0d;
const LF = 0x0a;
const SPACE = 0x20;
const ZERO = 0x30;
const MAX_LINE_BYTES = 8192;
/** The commonest lines, which are recognised without making a string. */
const COMMON_LINES = ['END', 'STORED', 'DELETED'];

export function protocolError(fault: string): MemcachedError {
  return new MemcachedError('PROTOCOL', `The server ${fault}.`);
}

/** Whether the bytes from `start` spell `word`, which has one character per byte. */
export function spells(bytes: Buffer, start: number, word: string): boolean {
  for (let at = 0; at < word.length; at++) if (bytes[start + at] !== word.charCodeAt(at)) return false;
  return true;
}

/** Cuts a stream into replies. A value's end is known from its length alone, so its bytes can be anything. */
export class ReplyParser {
  readonly #handler: ReplyHandler;
  readonly #maxValueBytes: () => number;
  readonly #header: ItemHeader = { flags: 0, cas: undefined, ownsBuffer: false };
  /** The start of a line whose end has not come yet. */
  #partialLine: Buffer | undefined;
  /** The length of the value that comes next, with its CRLF; 0 while a line comes next. */
  #valueBytes = 0;
  /** A value that spans several reads, and how much of it is here. */
  #partialValue: Buffer | undefined;
  #filled = 0;
  /** Where `#readNumber` goes on. */
  #cursor = 0;

  constructor(handler: ReplyHandler, maxValueBytes: () => number) {
    this.#handler = handler;
    this.#maxValueBytes = maxValueBytes;
  }

  /** Whether the stream stands in the middle of a line or a value. */
  get midReply(): boolean {
    return this.#partialLine !== undefined || this.#valueBytes > 0;
  }

  /** Parses `bytes[0..end]`, and keeps no reference to it. After a throw, the stream is lost. */
  feed(bytes: Buffer, end: number): void {
    let at = 0;
    while (at < end) at = this.#valueBytes > 0 ? this.#takeValue(bytes, at, end) : this.#takeLine(bytes, at, end);
  }

  #takeLine(bytes: Buffer, start: number, end: number): number {
    let lineFeed = start;
    while (lineFeed < end && bytes[lineFeed] !== LF) lineFeed++;
    const earlier = this.#partialLine;
    if ((earlier?.length ?? 0) + lineFeed - start > MAX_LINE_BYTES) throw protocolError('sent a line without an end');
    if (lineFeed < end && !earlier) {
      this.#readLine(bytes, start, lineFeed - 1);
      return lineFeed + 1;
    }
    const line = Buffer.concat([earlier ?? Buffer.alloc(0), bytes.subarray(start, lineFeed)]);
    this.#partialLine = lineFeed < end ? undefined : line;
    if (lineFeed < end) this.#readLine(line, 0, line.length - 1);
    return lineFeed + 1;
  }

  /** `end` is where the line's CR must be. */
  #readLine(bytes: Buffer, start: number, end: number): void {
    if (end < start || bytes[end] !== CR) {
      // The lines of a list of keys are the only ones that end in a bare line feed.
      if (end < start || !spells(bytes, start, 'key=')) throw protocolError('ended a line without CRLF');
      this.#handler.onLine(bytes.toString('latin1', start, end + 1));
    } else if (spells(bytes, start, 'VALUE ')) {
      this.#readHeader(bytes, start + 'VALUE '.length, end);
    } else if (spells(bytes, start, 'CONFIG ')) {
      this.#readHeader(bytes, start + 'CONFIG '.length, end);
    } else {
      const common = COMMON_LINES.find((line) => line.length === end - start && spells(bytes, start, line));
      this.#handler.onLine(common ?? bytes.toString('latin1', start, end));
    }
  }

  /** `<key> <flags> <bytes> [<cas>]` */
  #readHeader(bytes: Buffer, start: number, end: number): void {
    let keyEnd = start;
    while (keyEnd < end && bytes[keyEnd] !== SPACE) keyEnd++;
    this.#cursor = keyEnd;
    this.#header.flags = this.#readNumber(bytes, end);
    const length = this.#readNumber(bytes, end);
    this.#header.cas = undefined;
    if (this.#cursor < end) {
      const casStart = this.#cursor + 1;
      const cas = this.#readNumber(bytes, end);
      if (this.#cursor < end) throw protocolError('sent a malformed VALUE line');
      this.#header.cas = cas <= Number.MAX_SAFE_INTEGER ? cas : bytes.toString('latin1', casStart, end);
    }
    if (length > this.#maxValueBytes()) {
      throw protocolError(`announced a value of ${length} bytes. If it holds values that large, set maxItemSize`);
    }
    this.#handler.onItemKey(bytes, start, keyEnd);
    this.#valueBytes = length + 2;
  }

  /** Reads the digits after the space at the cursor. */
  #readNumber(bytes: Buffer, end: number): number {
    const first = this.#cursor + 1;
    let at = first;
    let number = 0;
    for (; at < end && bytes[at] !== SPACE; at++) {
      const digit = bytes[at]! - ZERO;
      if (digit < 0 || digit > 9) throw protocolError('sent a malformed VALUE line');
      number = number * 10 + digit;
    }
    if (at === first) throw protocolError('sent a malformed VALUE line');
    this.#cursor = at;
    return number;
  }

  #takeValue(bytes: Buffer, start: number, end: number): number {
    const wanted = this.#valueBytes;
    if (!this.#partialValue && start + wanted <= end) {
      this.#deliver(bytes, start, false);
      return start + wanted;
    }
    this.#partialValue ??= Buffer.allocUnsafe(wanted);
    const value = this.#partialValue;
    const copied = bytes.copy(value, this.#filled, start, end);
    this.#filled += copied;
    if (this.#filled === wanted) {
      this.#partialValue = undefined;
      this.#filled = 0;
      this.#deliver(value, 0, true);
    }
    return start + copied;
  }

  #deliver(bytes: Buffer, start: number, ownsBuffer: boolean): void {
    const end = start + this.#valueBytes - 2;
    if (bytes[end] !== CR || bytes[end + 1] !== LF)
      throw protocolError('sent a value of another length than announced');
    this.#valueBytes = 0;
    this.#header.ownsBuffer = ownsBuffer;
    this.#handler.onItem(bytes, start, end, this.#header);
  }
}
