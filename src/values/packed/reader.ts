import type { Revival } from '../classes/revival.js';
import { BYTE, EXTENSION, HEAD_BYTES } from './layout.js';
import type { Shape, Source } from './shape.js';
import type { Table } from './table.js';

/** Reads one packed payload. Whatever the bytes are, it takes time and memory in proportion to their number. */
export class PackedReader implements Source {
  protected readonly payload: Buffer;
  /** Where the next value of the tree starts. */
  protected at: number;
  readonly #text: string;
  readonly #shapes: readonly Shape[];
  readonly #revivals: readonly Revival[];
  readonly #treeStart: number;
  #textAt = 0;
  #buffersAt: number;
  /** Each item of an array takes at least one byte. */
  #itemsLeft: number;
  #dates: Date[] | undefined;

  /** `revivals` has one item for each tag of the table. */
  constructor(payload: Buffer, { bytes, shapes }: Table, revivals: readonly Revival[]) {
    const textStart = HEAD_BYTES + bytes.length;
    this.payload = payload;
    this.#shapes = shapes;
    this.#revivals = revivals;
    this.#buffersAt = textStart + payload.readUInt32LE(4);
    this.#treeStart = this.#buffersAt + payload.readUInt32LE(8);
    this.at = this.#treeStart;
    this.#itemsLeft = payload.length - this.at;
    this.#text = payload.toString('utf8', textStart, this.#buffersAt);
  }

  readAll(): unknown {
    const value = this.next();
    const isAtEnd = this.at === this.payload.length && this.#buffersAt === this.#treeStart;
    if (!isAtEnd || this.#textAt !== this.#text.length) throw damaged();
    return value;
  }

  /** Small numbers and short strings are most of any value, so they take the shortest way. */
  next(): unknown {
    const { payload } = this;
    const at = this.at++;
    const byte = payload[at]!;
    if (byte < BYTE.object) return byte;
    if (byte !== BYTE.extension) return this.#other(byte);
    if (payload[at + 1] !== EXTENSION.text || payload[at + 3]! >= BYTE.object) return this.#extension();
    this.at = at + 4;
    return this.#nextText(payload[at + 3]!);
  }

  /** A length beyond the end of the text shows in `readAll`. */
  #nextText(length: number): string {
    const start = this.#textAt;
    this.#textAt = start + length;
    return this.#text.slice(start, start + length);
  }

  #other(byte: number): unknown {
    const { payload } = this;
    if (byte < BYTE.shortArray) return this.shapeOf(byte).plain.make(this);
    switch (byte) {
      case BYTE.null:
        return null;
      case BYTE.false:
        return false;
      case BYTE.true:
        return true;
      case BYTE.double:
        return payload.readDoubleBE(this.#skip(8));
      case BYTE.uint8:
        return payload.readUInt8(this.#skip(1));
      case BYTE.uint16:
        return payload.readUInt16BE(this.#skip(2));
      case BYTE.uint32:
        return payload.readUInt32BE(this.#skip(4));
      case BYTE.int8:
        return payload.readInt8(this.#skip(1));
      case BYTE.int16:
        return payload.readInt16BE(this.#skip(2));
      case BYTE.int32:
        return payload.readInt32BE(this.#skip(4));
      case BYTE.bigint:
        return payload.readBigInt64BE(this.#skip(8));
      default:
        return byte >= BYTE.negative ? byte - 0x100 : readArray(this, this.lengthOfArray(byte));
    }
  }

  protected shapeOf(byte: number | undefined): Shape {
    const shape = this.#shapes[byte! - BYTE.object];
    if (!shape) throw damaged();
    return shape;
  }

  protected lengthOfArray(byte: number): number {
    let length: number;
    if (byte >> 4 === BYTE.shortArray >> 4) length = byte - BYTE.shortArray;
    else if (byte === BYTE.array16) length = this.payload.readUInt16BE(this.#skip(2));
    else if (byte === BYTE.array32) length = this.payload.readUInt32BE(this.#skip(4));
    else throw damaged();
    this.#itemsLeft -= length;
    if (this.#itemsLeft < 0) throw damaged();
    return length;
  }

  /** An instance is a pair of the index of its tag and its state. This reads up to the state. */
  protected revivalOfInstance(): Revival {
    if (this.payload[this.at++] !== BYTE.shortArray + 2) throw damaged();
    return this.#revivals[this.#count(this.#revivals.length - 1)]!;
  }

  #extension(): unknown {
    switch (this.payload[this.#skip(2)]) {
      case EXTENSION.text:
        return this.#nextText(this.#count(this.#text.length));
      case EXTENSION.instance: {
        const { prototype, finish } = this.revivalOfInstance();
        const state = prototype
          ? this.shapeOf(this.payload[this.at++])
              .makerFor(prototype)
              .make(this)
          : this.next();
        return finish ? finish(state) : state;
      }
      case EXTENSION.date: {
        const time = this.next();
        if (typeof time !== 'number') throw damaged();
        const date = new Date(time);
        this.#dates ??= [];
        this.#dates.push(date);
        return date;
      }
      case EXTENSION.sameDate:
        return this.#dates![this.#count(this.#dates!.length - 1)];
      case EXTENSION.buffer: {
        const start = this.#buffersAt;
        this.#buffersAt += this.#count(this.#treeStart - start);
        return this.payload.subarray(start, this.#buffersAt);
      }
      case EXTENSION.undefined:
        return undefined;
      default:
        throw damaged();
    }
  }

  /** Reads a length or an index. */
  #count(most: number): number {
    const byte = this.payload[this.at]!;
    if (byte < BYTE.object && byte <= most) {
      this.at++;
      return byte;
    }
    const count = byte >= BYTE.uint8 && byte <= BYTE.uint32 ? (this.next() as number) : Infinity;
    if (count > most) throw damaged();
    return count;
  }

  /** Moves on by some bytes, and tells where they start. */
  #skip(bytes: number): number {
    this.at += bytes;
    return this.at - bytes;
  }
}

export function readArray(source: Source, length: number): unknown[] {
  const array = new Array<unknown>(length);
  for (let index = 0; index < length; index++) array[index] = source.next();
  return array;
}

function damaged(): Error {
  return new RangeError('The payload is damaged.');
}
