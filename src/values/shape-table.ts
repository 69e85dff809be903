import { LRUCache } from 'lru-cache';
import { Packr, Unpackr } from './msgpackr.js';

/** The keys of an object, in order. */
export type Shape = string[];

/** msgpackr names this many shapes in one byte each. */
export const MOST_SHAPES = 32;
/** An object with more keys is probably a dictionary, whose shape no other value will have. */
const MOST_KEYS = 128;
/** In bytes. */
const LONGEST_TABLE = 16_384;
const SPARE_COPY_BYTES = 4 * 1024 * 1024;
const LARGEST_KEPT_BUFFER = 1_048_576;

/**
 * The start of a packed payload: the shapes of its objects and the tags of its classes, as JSON.
 *
 * msgpackr is quick only with shapes that it has met before. Values of one kind have the same table, so each table is
 * prepared once and then found by its bytes. Every entry still holds all that is needed to read it.
 */
export class ShapeTable {
  /** By their bytes, read as Latin-1. */
  static readonly #known = new LRUCache<string, ShapeTable>({
    max: 1000,
    maxSize: 1_000_000,
    sizeCalculation: (table) => table.bytes.length,
  });
  static #lastWritten: ShapeTable | undefined;
  static #lastRead: ShapeTable | undefined;

  readonly bytes: Buffer;
  readonly tags: readonly string[];
  readonly shapes: readonly Shape[];
  readonly #unpackr: Unpackr;
  #packr: Packr | undefined;
  #bytesRead = 0;

  /** `undefined` if the table would be too long. */
  static of(shapes: readonly Shape[], tags: readonly string[]): ShapeTable | undefined {
    const last = ShapeTable.#lastWritten;
    if (last && holds(last, shapes, tags)) return last;
    const bytes = Buffer.from(JSON.stringify([tags, ...shapes]));
    ShapeTable.#lastWritten = bytes.length > LONGEST_TABLE ? undefined : ShapeTable.read(bytes, 0, bytes.length);
    return ShapeTable.#lastWritten;
  }

  static read(payload: Buffer, start: number, end: number): ShapeTable {
    const last = ShapeTable.#lastRead;
    if (last?.bytes.length === end - start && last.bytes.compare(payload, start, end) === 0) return last;
    const key = payload.toString('latin1', start, end);
    let table = ShapeTable.#known.get(key);
    if (!table) {
      // Its own memory, because a slice of Node's buffer pool would keep the whole pool alive.
      table = new ShapeTable(Buffer.alloc(key.length, key, 'latin1'));
      ShapeTable.#known.set(key, table);
    }
    ShapeTable.#lastRead = table;
    return table;
  }

  private constructor(bytes: Buffer) {
    const [tags, ...shapes]: unknown[] = bytes.length > LONGEST_TABLE ? [] : JSON.parse(bytes.toString());
    if (!isTextList(tags) || !shapes.every(isShape) || shapes.length > MOST_SHAPES) {
      throw new TypeError('This is not a table of shapes.');
    }
    this.bytes = bytes;
    this.tags = tags;
    this.shapes = shapes;
    // A MessagePack text can define shapes of its own, which would change how other entries with this table are read.
    // Freezing the list prevents that, so msgpackr need not reset it after each read, which is what `trusted` skips.
    this.#unpackr = new Unpackr({ structures: shapes, trusted: true } as object);
    Object.freeze(shapes);
  }

  /** The bytes are msgpackr's own, and must be copied. */
  pack(tree: unknown): Buffer {
    this.#packr ??= new Packr({ structures: this.shapes.map((shape) => [...shape]), useToJSON: false });
    const packed = this.#packr.pack(tree);
    // msgpackr keeps the buffer that it has grown, so one huge value would hold that memory for ever.
    if (packed.length > LARGEST_KEPT_BUFFER) this.#packr.useBuffer(Buffer.allocUnsafeSlow(8192));
    return packed;
  }

  /**
   * Whether to decode a payload once more, and drop that copy. V8 watches the first objects that msgpackr's readers
   * make. If nearly all of them outlive a collection, as in a first burst of requests, it allocates all later ones
   * in the old generation, and hits stay up to four times slower. Spare copies of the first few megabytes prevent that.
   */
  wantsSpareCopy(payloadBytes: number): boolean {
    if (this.#bytesRead > SPARE_COPY_BYTES) return false;
    const isFirst = this.#bytesRead === 0;
    this.#bytesRead += payloadBytes;
    // Some tables are never used again.
    return !isFirst;
  }

  unpack(payload: Buffer, start: number): unknown {
    return this.#unpackr.unpack(payload, { start, end: payload.length });
  }
}

function holds(table: ShapeTable, shapes: readonly Shape[], tags: readonly string[]): boolean {
  return (
    areEqual(table.tags, tags) &&
    table.shapes.length === shapes.length &&
    table.shapes.every((shape, index) => areEqual(shape, shapes[index]!))
  );
}

export function areEqual(these: readonly string[], those: readonly string[]): boolean {
  if (these.length !== those.length) return false;
  for (let index = 0; index < these.length; index++) {
    if (these[index] !== those[index]) return false;
  }
  return true;
}

/** msgpackr would rename the key `__proto__`. */
export function isShape(keys: unknown): keys is Shape {
  return isTextList(keys) && keys.length <= MOST_KEYS && !keys.includes('__proto__');
}

function isTextList(list: unknown): list is string[] {
  return Array.isArray(list) && list.every((item) => typeof item === 'string');
}
