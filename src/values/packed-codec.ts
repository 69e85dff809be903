// The form that is quickest to read: msgpackr's records, for trees of the common types.
//
//     [ three lengths ][ shape table ][ all strings, joined ][ all Buffers, joined ][ MessagePack ]
//
// Without its native addon msgpackr reads strings slowly, so Node reads them all at once, and the tree holds only the
// length of each.
import { type ClassRegistry, type Reviver, TAG } from './class-registry.js';
import { addExtension } from './msgpackr.js';
import { EXTENSION, PackedTree, Placeholder } from './packed-tree.js';
import { ShapeTable } from './shape-table.js';

const HEAD_BYTES = 12;

/** `undefined` for a value that needs another form. */
export function encodePacked(value: object, classes: ClassRegistry): Buffer | undefined {
  const tree = new PackedTree(value, classes);
  const table = tree.fits ? ShapeTable.of(tree.shapes, tree.tags) : undefined;
  if (!table) return undefined;
  const packed = table.pack(tree.root);
  const textLength = Buffer.byteLength(tree.text);
  const buffersLength = tree.buffers.reduce((sum, buffer) => sum + buffer.length, 0);
  const payload = Buffer.allocUnsafe(HEAD_BYTES + table.bytes.length + textLength + buffersLength + packed.length);
  let end = payload.writeUInt32LE(table.bytes.length, 0);
  end = payload.writeUInt32LE(textLength, end);
  end = payload.writeUInt32LE(buffersLength, end);
  end += table.bytes.copy(payload, end);
  end += payload.write(tree.text, end);
  for (const buffer of tree.buffers) end += buffer.copy(payload, end);
  packed.copy(payload, end);
  return payload;
}

/** `undefined` if the value holds a class that this process has not met. */
export function decodePacked(payload: Buffer, classes: ClassRegistry): unknown {
  const table = ShapeTable.read(payload, HEAD_BYTES, HEAD_BYTES + payload.readUInt32LE(0));
  const revivers = table.tags.map((tag) => classes.reviverOf(tag));
  if (revivers.includes(undefined)) return undefined;
  // An application's own `decode` should run only once for each value.
  if (table.wantsSpareCopy(payload.length) && !table.tags.some((tag) => tag.startsWith(TAG.codec))) {
    decodeTree(payload, table, revivers);
  }
  return decodeTree(payload, table, revivers);
}

function decodeTree(payload: Buffer, table: ShapeTable, revivers: (Reviver | undefined)[]): unknown {
  const textStart = HEAD_BYTES + payload.readUInt32LE(0);
  const buffersStart = textStart + payload.readUInt32LE(4);
  const treeStart = buffersStart + payload.readUInt32LE(8);
  if (treeStart >= payload.length) throw damaged();
  // The `decode` of a class may itself decode a value.
  const outer = reading;
  const text = payload.toString('utf8', textStart, buffersStart);
  reading = { payload, text, textAt: 0, buffersAt: buffersStart, buffersEnd: treeStart, dates: [], revivers };
  try {
    const value = table.unpack(payload, treeStart);
    if (reading.textAt !== text.length || reading.buffersAt !== treeStart) throw damaged();
    return value;
  } finally {
    reading = outer;
  }
}

/** Where the present decoding has got to. msgpackr gives its extensions no context, so they find it here. */
let reading: {
  payload: Buffer;
  text: string;
  textAt: number;
  buffersAt: number;
  buffersEnd: number;
  dates: Date[];
  revivers: (Reviver | undefined)[];
};

const READERS: Record<keyof typeof EXTENSION, (content: never) => unknown> = {
  text(length: number) {
    const start = reading.textAt;
    reading.textAt += within(length, reading.text.length - start);
    return reading.text.slice(start, reading.textAt);
  },
  date(time: number) {
    if (typeof time !== 'number') throw damaged();
    const date = new Date(time);
    reading.dates.push(date);
    return date;
  },
  sameDate: (index: number) => reading.dates[within(index, reading.dates.length - 1)],
  buffer(length: number) {
    const start = reading.buffersAt;
    reading.buffersAt += within(length, reading.buffersEnd - start);
    return reading.payload.subarray(start, reading.buffersAt);
  },
  instance: ([index, state]: [number, unknown]) => reading.revivers[within(index, reading.revivers.length - 1)]!(state),
};

// msgpackr's own extensions make errors, sets, pointers and more. We write none of them, and some would let a small
// payload cost much time, so all are turned off but number 0, which is `undefined`.
for (let type = 1; type <= 0xff; type++) {
  addExtension({
    type,
    unpack() {
      throw damaged();
    },
  });
}
for (const name of Object.keys(EXTENSION) as (keyof typeof EXTENSION)[]) {
  addExtension({
    type: EXTENSION[name],
    Class: Placeholder[name],
    write: ({ content }: { content: unknown }) => content,
    read: READERS[name] as (content: unknown) => unknown,
  });
}

function within(count: number, most: number): number {
  if (!Number.isInteger(count) || count < 0 || count > most) throw damaged();
  return count;
}

function damaged(): Error {
  return new RangeError('The payload is damaged.');
}
