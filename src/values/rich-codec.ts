// The form for every value that the quicker ones cannot hold, such as one with a Map or a cycle, through devalue.
// Buffers follow the text as they are, not in base64.
//
//     [ length of text ][ devalue's text ][ the bytes of each Buffer ]
import { classNameOf } from '../base/kind.js';
import { type Body, FORM } from './body.js';
import { type ClassRegistry, TAG } from './class-registry.js';
import { stringify, unflatten } from './devalue.js';
import { Survey } from './survey.js';

type Converters = NonNullable<Parameters<typeof unflatten>[1]>;

const LENGTH_BYTES = 4;

export function encodeRich(value: unknown, classes: ClassRegistry): Body {
  const { instances } = new Survey(value, classes);
  const tags = [...new Set(Array.from(instances.values(), ({ tag }) => tag))];
  const reducers: Converters = {};
  for (const tag of tags) {
    reducers[tag] = (candidate: unknown) => {
      const reduced = instances.get(candidate);
      // devalue takes a falsy result to mean another type, so what an `encode` gave is wrapped in an array.
      return reduced?.tag === tag && (tag.startsWith(TAG.codec) ? [reduced.state] : reduced.state);
    };
  }
  const attachments: Uint8Array[] = [];
  let attached = 0;
  const attach = (className: string) => (bytes: unknown) => {
    if (!ArrayBuffer.isView(bytes) || classNameOf(bytes) !== className) return undefined;
    attachments.push(bytes as Uint8Array);
    attached += bytes.byteLength;
    return [attached - bytes.byteLength, attached];
  };
  const text = Buffer.from(
    stringify(value, { ...reducers, Buffer: attach('Buffer'), Bytes: attach('Uint8Array'), Part: copyOfPart }),
  );
  const length = Buffer.allocUnsafe(LENGTH_BYTES);
  length.writeUInt32LE(text.length);
  // The first release knows only listed classes. It would report any other tag as damage, but skips an unknown form.
  const form = tags.every((tag) => tag.startsWith(TAG.listed)) ? FORM.rich : FORM.graph;
  return { form, payload: Buffer.concat([length, text, ...attachments]) };
}

/** `undefined` if the value holds a class that this process has not met. */
export function decodeRich(payload: Buffer, classes: ClassRegistry): unknown {
  const textEnd = LENGTH_BYTES + payload.readUInt32LE(0);
  const nodes = JSON.parse(payload.toString('utf8', LENGTH_BYTES, textEnd));
  const revivers = attachmentRevivers(payload.subarray(textEnd));
  for (const tag of tagsIn(nodes)) {
    const revive = classes.reviverOf(tag);
    if (!revive) return undefined;
    revivers[tag] = tag.startsWith(TAG.codec) ? ([state]: [unknown]) => revive(state) : revive;
  }
  return unflatten(nodes, revivers, { operations: { set: setField } });
}

function tagsIn(nodes: unknown): Set<string> {
  const tags = new Set<string>();
  for (const node of Array.isArray(nodes) ? nodes : []) {
    if (Array.isArray(node) && typeof node[0] === 'string' && node[0].includes(':')) tags.add(node[0]);
  }
  return tags;
}

function attachmentRevivers(attachments: Buffer): Converters {
  let unclaimed = attachments.length;
  const claim = ([start, end]: [number, number]): Buffer => {
    // Each byte belongs to one attachment. A payload that named the same bytes again and again could fill the memory.
    const isSound = Number.isInteger(start) && Number.isInteger(end) && start >= 0 && start <= end;
    if (!isSound || end > attachments.length || end - start > unclaimed) throw new RangeError('No such attachment.');
    unclaimed -= end - start;
    return attachments.subarray(start, end);
  };
  return {
    Buffer: claim,
    Bytes: (range: [number, number]) => new Uint8Array(claim(range)),
    Part: (view: ArrayBufferView) => view,
  };
}

/** An instance in a cycle gets its prototype before its last fields, and a setter of its class must not see them. */
function setField(target: Record<string | number, unknown>, key: string | number, value: unknown): void {
  if (key in target)
    Object.defineProperty(target, key, { value, writable: true, enumerable: true, configurable: true });
  else target[key] = value;
}

/** devalue stores the whole buffer under a view, whose other bytes may be anybody's. */
function copyOfPart(view: unknown): ArrayBufferView | undefined {
  if (!ArrayBuffer.isView(view) || view.byteLength === view.buffer.byteLength) return undefined;
  const View = view.constructor as new (buffer: ArrayBufferLike) => ArrayBufferView;
  return new View(view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength));
}
