// The form for every value that the quicker ones cannot hold, such as one with a Map or a cycle, through devalue.
// Buffers follow the text as they are, not in base64.
//
//     [ length of text ][ devalue's text ][ the bytes of each Buffer ]
import { isObject, kindOf } from '../../base/kind.js';
import { type Body, FORM } from '../body.js';
import { type FindRevival, type Revival, UnknownClass } from '../classes/revival.js';
import { classNameIn, TAG } from '../classes/tags.js';
import { defineField } from '../reflection.js';
import { stringify, unflatten } from './devalue.js';
import { type HiddenProperty, KINDS_WITH_HIDDEN_PROPERTIES, type Survey } from './survey.js';

type Converters = NonNullable<Parameters<typeof unflatten>[1]>;

const LENGTH_BYTES = 4;

export function encodeGraph(value: unknown, { instances, hidden }: Survey): Body {
  // The hidden properties follow the value, and are put back when all their holders are there.
  const root = hidden.length > 0 ? {} : value;
  if (root !== value && isObject(root)) instances.set(root, { tag: TAG.hidden, state: [value, hidden] });
  const tags: string[] = [];
  const reduce = (candidate: unknown): unknown => {
    const reduced = instances.get(candidate);
    if (!reduced) return undefined;
    tags.push(reduced.tag);
    // devalue takes a falsy result to mean another type, so what an `encode` gave is wrapped in an array.
    return reduced.tag.startsWith(TAG.codec) ? [reduced.state] : reduced.state;
  };
  const attachments: Uint8Array[] = [];
  let attached = 0;
  const attach = (kind: string) => (bytes: unknown) => {
    if (!ArrayBuffer.isView(bytes) || kindOf(bytes) !== kind) return undefined;
    attachments.push(bytes as Uint8Array);
    attached += bytes.byteLength;
    return [attached - bytes.byteLength, attached];
  };
  const reducers = { '@': reduce, Buffer: attach('Buffer'), Bytes: attach('Uint8Array'), Part: copyOfPart };
  // devalue tries every reducer on every value, so one for each tag would take quadratic time. All tags share one, and
  // get their names afterwards. A string has its quotes escaped, so it cannot look like the start of such a node.
  let next = 0;
  const nodes = stringify(root, reducers, { operations: { shapeOf } });
  const text = Buffer.from(nodes.replaceAll('["@",', () => `["${tags[next++]}",`));
  const length = Buffer.allocUnsafe(LENGTH_BYTES);
  length.writeUInt32LE(text.length);
  // Release 0.1 knows only listed classes, and would report any other tag as damage. An unknown form is just a miss to
  // it.
  const form = tags.every((tag) => tag.startsWith(TAG.listed)) ? FORM.rich : FORM.graph;
  return { form, payload: Buffer.concat([length, text, ...attachments]) };
}

export function decodeGraph(payload: Buffer, findRevival: FindRevival): unknown {
  const textEnd = LENGTH_BYTES + payload.readUInt32LE(0);
  const nodes = JSON.parse(payload.toString('utf8', LENGTH_BYTES, textEnd));
  const revivers = attachmentRevivers(payload.subarray(textEnd));
  for (const tag of tagsIn(nodes)) {
    const revival = tag === TAG.hidden ? { prototype: undefined, finish: restoreHidden } : findRevival(tag);
    if (!revival) return new UnknownClass(classNameIn(tag));
    revivers[tag] = (state) => revive(tag.startsWith(TAG.codec) ? state[0] : state, revival);
  }
  return unflatten(nodes, revivers, { operations: { set: setField } });
}

/** The survey has dealt with symbols, for which devalue would refuse the object. */
function shapeOf(object: object): { kind: 'plain' | 'null-proto'; keys: string[] } | { kind: 'not-plain' } {
  if (kindOf(object) !== 'plain') return { kind: 'not-plain' };
  return { kind: Object.getPrototypeOf(object) === null ? 'null-proto' : 'plain', keys: Object.keys(object) };
}

/** In a cycle, devalue makes an object's fields before it knows the class, so the prototype is set afterwards. */
function revive(state: unknown, { prototype, finish }: Revival): unknown {
  if (prototype) {
    // An instance in a cycle is revived twice. Anything else here is a damaged payload.
    const present: unknown = Object.getPrototypeOf(state);
    if (present !== Object.prototype && present !== prototype) throw new TypeError('These are not fields.');
    Object.setPrototypeOf(state, prototype);
  }
  return finish ? finish(state) : state;
}

function restoreHidden(state: unknown): unknown {
  const [value, hidden] = state as [unknown, HiddenProperty[]];
  for (const [holder, key, isSymbol, { value, writable, enumerable, configurable }] of hidden) {
    // A payload may be damaged or hostile. It must not add a property to an instance, which may be a constant that the
    // whole process shares. Its key must be text, and must not be an array's `length`: otherwise JavaScript could be
    // made to convert a huge sparse array, which takes seconds.
    const kind = kindOf(holder);
    if (
      !KINDS_WITH_HIDDEN_PROPERTIES.includes(kind) ||
      typeof key !== 'string' ||
      (kind === 'Array' && key === 'length')
    ) {
      throw new TypeError('This is no hidden property.');
    }
    Object.defineProperty(holder, isSymbol ? Symbol.for(key) : key, { value, writable, enumerable, configurable });
  }
  return value;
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
  if (key in target) defineField(target, key, value);
  else target[key] = value;
}

/** devalue stores the whole buffer under a view, whose other bytes may be anybody's. */
function copyOfPart(view: unknown): ArrayBufferView | undefined {
  if (!ArrayBuffer.isView(view) || view.byteLength === view.buffer.byteLength) return undefined;
  const View = view.constructor as new (buffer: ArrayBufferLike) => ArrayBufferView;
  return new View(view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength));
}
