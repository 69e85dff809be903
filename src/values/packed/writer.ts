import { types } from 'node:util';
import { kindOf } from '../../base/kind.js';
import { MOST_OBJECTS } from '../budget.js';
import type { ClassRegistry, Plan } from '../classes/registry.js';
import { areEqual } from '../reflection.js';
import { BYTE, EXTENSION, HEAD_BYTES, isShape, LONGEST_TABLE, MOST_SHAPES } from './layout.js';

const DEEPEST = 64;
/** The most that one value adds to the tree, without the values inside it. */
const LONGEST_VALUE = 12;
const FIRST_ROOM = 16_384;
/** One huge value should not hold its memory for ever. */
const LARGEST_KEPT_ROOM = 1_048_576;

/**
 * The buffer for the tree, kept for the next value. It is unset while in use, since an `encode` may cache a value too.
 */
let spareRoom: Buffer | undefined;
let lastTable: { tags: string[]; shapes: string[][]; bytes: Buffer } | undefined;

/**
 * Writes one value in the packed form, in one walk. Each method returns false for a part that needs another form, or
 * that cannot be cached at all; the survey then finds out which.
 */
export class PackedWriter {
  readonly tags: string[] = [];
  readonly #classes: ClassRegistry;
  readonly #shapes: string[][] = [];
  readonly #buffers: Buffer[] = [];
  /** A tree cannot say that two of its branches are the same object. */
  readonly #seen = new Set<object>();
  #dates: Map<object, number> | undefined;
  #text = '';
  #tree: Buffer = spareRoom ?? Buffer.allocUnsafeSlow(FIRST_ROOM);
  #at = 0;
  #enclosingInstances = 0;

  constructor(classes: ClassRegistry) {
    this.#classes = classes;
  }

  /** `undefined` for a value that does not fit this form. */
  write(value: object): Buffer | undefined {
    spareRoom = undefined;
    // UTF-8 cannot hold half a surrogate pair.
    const table = this.#value(value, 0) && this.#text.isWellFormed() ? this.#table() : undefined;
    const payload = table && table.length <= LONGEST_TABLE ? this.#join(table) : undefined;
    if (this.#tree.length <= LARGEST_KEPT_ROOM) spareRoom = this.#tree;
    return payload;
  }

  #table(): Buffer {
    const [tags, shapes] = [this.tags, this.#shapes];
    const isAsLast =
      lastTable?.shapes.length === shapes.length &&
      areEqual(lastTable.tags, tags) &&
      lastTable.shapes.every((shape, index) => areEqual(shape, shapes[index]!));
    if (!isAsLast) lastTable = { tags, shapes, bytes: Buffer.from(JSON.stringify([tags, ...shapes])) };
    return lastTable!.bytes;
  }

  #join(table: Buffer): Buffer {
    const textLength = Buffer.byteLength(this.#text);
    const buffersLength = this.#buffers.reduce((sum, buffer) => sum + buffer.length, 0);
    const payload = Buffer.allocUnsafe(HEAD_BYTES + table.length + textLength + buffersLength + this.#at);
    let end = payload.writeUInt32LE(table.length, 0);
    end = payload.writeUInt32LE(textLength, end);
    end = payload.writeUInt32LE(buffersLength, end);
    end += table.copy(payload, end);
    end += payload.write(this.#text, end);
    for (const buffer of this.#buffers) end += buffer.copy(payload, end);
    this.#tree.copy(payload, end, 0, this.#at);
    return payload;
  }

  #value(value: unknown, depth: number, encodedBy?: Plan): boolean {
    if (this.#at + LONGEST_VALUE > this.#tree.length) this.#tree = Buffer.concat([this.#tree], 2 * this.#tree.length);
    if (typeof value === 'string') {
      this.#text += value;
      return this.#extension(EXTENSION.text) && this.#number(value.length);
    }
    if (typeof value === 'number') return this.#number(value);
    if (typeof value === 'object')
      return value === null ? this.#byte(BYTE.null) : this.#object(value, depth, encodedBy);
    if (typeof value === 'boolean') return this.#byte(value ? BYTE.true : BYTE.false);
    if (value === undefined) return this.#extension(EXTENSION.undefined);
    if (typeof value !== 'bigint' || BigInt.asIntN(64, value) !== value) return false;
    this.#byte(BYTE.bigint);
    this.#at = this.#tree.writeBigInt64BE(value, this.#at);
    return true;
  }

  #object(object: object, depth: number, encodedBy: Plan | undefined): boolean {
    const codec = this.#classes.codecFor(object, encodedBy);
    const kind = codec ? 'instance' : kindOf(object);
    if (kind === 'Date') return this.#date(object as Date);
    const count = this.#seen.size;
    if (this.#seen.add(object).size === count || count > MOST_OBJECTS || depth > DEEPEST) return false;
    if (kind === 'instance') return this.#instance(object, codec, depth);
    if (this.#enclosingInstances > 0 && types.isProxy(object)) return false;
    if (kind === 'Array') return this.#array(object as unknown[], depth);
    if (kind === 'Buffer') {
      this.#buffers.push(object as Buffer);
      return this.#extension(EXTENSION.buffer) && this.#number((object as Buffer).length);
    }
    if (kind !== 'plain' || Object.getPrototypeOf(object) === null) return false;
    const keys = Object.keys(object);
    return hasNoOtherProperty(object, keys.length) && this.#fields(object, keys, depth);
  }

  #instance(instance: object, codec: Plan | undefined, depth: number): boolean {
    const plan = codec ?? this.#classes.planFor(instance);
    if (!('tag' in plan)) return false;
    const index = this.tags.indexOf(plan.tag);
    if (index < 0 && this.tags.push(plan.tag) > LONGEST_TABLE / 16) return false;
    this.#extension(EXTENSION.instance);
    this.#byte(BYTE.shortArray + 2);
    this.#number(index < 0 ? this.tags.length - 1 : index);
    this.#enclosingInstances++;
    const fits = plan.encode
      ? this.#value(plan.encode(instance), depth + 1, plan)
      : this.#fields(instance, Object.keys(instance), depth);
    this.#enclosingInstances--;
    return fits;
  }

  #fields(object: object, keys: string[], depth: number): boolean {
    const shape = this.#indexOfShape(keys);
    if (shape < 0) return false;
    this.#byte(BYTE.object + shape);
    // for…in is the quickest way through an object. After its own keys it lists those that the object inherits.
    let index = 0;
    for (const key in object) {
      if (key !== keys[index]) break;
      if (!this.#value(object[key as keyof object], depth + 1)) return false;
      index++;
    }
    return index === keys.length;
  }

  #indexOfShape(keys: string[]): number {
    const shapes = this.#shapes;
    for (let index = shapes.length - 1; index >= 0; index--) {
      if (areEqual(shapes[index]!, keys)) return index;
    }
    // Keys that start with a digit are ids, so a table made for them would never be used again.
    const first = keys[0]?.[0] ?? '';
    const fits = shapes.length < MOST_SHAPES && isShape(keys) && !(first >= '0' && first <= '9');
    return fits ? shapes.push(keys) - 1 : -1;
  }

  #array(array: unknown[], depth: number): boolean {
    const { length } = array;
    // Its properties are its indices and `length`, unless it has holes or fields.
    if (!hasNoOtherProperty(array, length + 1)) return false;
    if (length < 0x10) this.#byte(BYTE.shortArray + length);
    else if (length < 0x10000) this.#integer(BYTE.array16, length, 2);
    else this.#integer(BYTE.array32, length, 4);
    for (let index = 0; index < length; index++) {
      const item = array[index];
      if ((item === undefined && !(index in array)) || !this.#value(item, depth + 1)) return false;
    }
    return true;
  }

  /**
   * One `Date` often fills several fields. It is stored once and referred to, so that the value can keep this quick
   * form.
   */
  #date(date: Date): boolean {
    this.#dates ??= new Map();
    const index = this.#dates.get(date);
    if (index !== undefined) return this.#extension(EXTENSION.sameDate) && this.#number(index);
    this.#dates.set(date, this.#dates.size);
    return hasNoOtherProperty(date, 0) && this.#extension(EXTENSION.date) && this.#number(date.getTime());
  }

  #number(number: number): boolean {
    if (number >>> 0 === number) {
      if (number < BYTE.object) return !Object.is(number, -0) && this.#byte(number);
      if (number < 0x100) return this.#integer(BYTE.uint8, number, 1);
      return number < 0x10000 ? this.#integer(BYTE.uint16, number, 2) : this.#integer(BYTE.uint32, number, 4);
    }
    if (number >> 0 === number) {
      if (number >= -0x20) return this.#byte(number & 0xff);
      if (number >= -0x80) return this.#integer(BYTE.int8, number, 1);
      return number >= -0x8000 ? this.#integer(BYTE.int16, number, 2) : this.#integer(BYTE.int32, number, 4);
    }
    this.#byte(BYTE.double);
    this.#at = this.#tree.writeDoubleBE(number, this.#at);
    return true;
  }

  #integer(type: number, integer: number, bytes: number): true {
    this.#byte(type);
    for (let shift = 8 * (bytes - 1); shift >= 0; shift -= 8) this.#byte((integer >> shift) & 0xff);
    return true;
  }

  #extension(type: number): true {
    return this.#byte(BYTE.extension) && this.#byte(type) && this.#byte(0);
  }

  #byte(byte: number): true {
    this.#tree[this.#at++] = byte;
    return true;
  }
}

function hasNoOtherProperty(object: object, count: number): boolean {
  return Object.getOwnPropertyNames(object).length === count && Object.getOwnPropertySymbols(object).length === 0;
}
