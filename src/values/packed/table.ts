import { LRUCache } from 'lru-cache';
import { HEAD_BYTES, isShape, isTextList, LONGEST_TABLE, MOST_SHAPES } from './layout.js';
import { Shape } from './shape.js';

/** The start of a packed payload: the tags of its classes and the shapes of its objects. */
export interface Table {
  bytes: Buffer;
  tags: readonly string[];
  shapes: readonly Shape[];
}

// Values of one kind have the same table, so each is prepared once and then found by its bytes, read as Latin-1.
const LIMITS = { max: 1000, maxSize: 1_000_000, sizeCalculation: (_: unknown, key: string) => key.length };
const tables = new LRUCache<string, Table>(LIMITS);
const shapes = new LRUCache<string, Shape>(LIMITS);
let last: Table | undefined;

export function tableOf(payload: Buffer): Table {
  const length = payload.readUInt32LE(0);
  const end = HEAD_BYTES + length;
  if (length > LONGEST_TABLE || end > payload.length) throw new RangeError('The table is too long.');
  if (last?.bytes.length === length && last.bytes.compare(payload, HEAD_BYTES, end) === 0) return last;
  const key = payload.toString('latin1', HEAD_BYTES, end);
  last = tables.get(key);
  if (!last) {
    // The table gets memory of its own, because a slice of Node's buffer pool would keep the whole pool alive.
    last = parse(Buffer.alloc(length, key, 'latin1'));
    tables.set(key, last);
  }
  return last;
}

function parse(bytes: Buffer): Table {
  const [tags, ...keyLists]: unknown[] = JSON.parse(bytes.toString());
  if (!isTextList(tags) || !keyLists.every(isShape) || keyLists.length > MOST_SHAPES) {
    throw new TypeError('This is not a table of shapes.');
  }
  return { bytes, tags, shapes: keyLists.map(shapeOf) };
}

/** Tables differ by an optional field or an empty list, and should still share what was compiled. */
function shapeOf(keys: string[]): Shape {
  const key = JSON.stringify(keys);
  const shape = shapes.get(key) ?? new Shape(keys);
  shapes.set(key, shape);
  return shape;
}
