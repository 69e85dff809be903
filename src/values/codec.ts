import { MemcachedError, messageOf } from '../base/errors.js';
import { type Body, FORM } from './body.js';
import { ClassRegistry } from './class-registry.js';
import type { ListedClass } from './classes.js';
import { isObject } from './is-object.js';
import { decodePacked, encodePacked } from './packed-codec.js';
import { decodeRich, encodeRich } from './rich-codec.js';

/** Turns values into bytes and back, in place of the built-in codec. Both functions are synchronous. */
export interface Codec {
  encode(value: unknown): string | Uint8Array;
  decode(bytes: Buffer): unknown;
}

/** A deeper value goes to the codec that knows cycles. */
const DEEPEST_JSON = 64;

/** Picks the form that is quickest to read, among those in which a value comes back as it went in. */
export class ValueCodec {
  readonly #classes: ClassRegistry;
  readonly #custom: Codec | undefined;

  constructor(classes: ReadonlyMap<object, ListedClass>, custom: Codec | undefined) {
    this.#classes = new ClassRegistry(classes);
    this.#custom = custom;
  }

  /** The payload is a copy: later changes to the value do not reach it. */
  encode(value: unknown): Body {
    try {
      if (this.#custom) return { form: FORM.custom, payload: toBuffer(this.#custom.encode(value)) };
      if (typeof value === 'string' && value.isWellFormed()) return { form: FORM.text, payload: Buffer.from(value) };
      if (Buffer.isBuffer(value)) return { form: FORM.bytes, payload: Buffer.from(value) };
      if (isFlat(value) && survivesJson(value, 0)) return asJson(value);
      const packed = isObject(value) && encodePacked(value, this.#classes);
      if (packed) return { form: FORM.packed, payload: packed };
      return survivesJson(value, 0) ? asJson(value) : encodeRich(value, this.#classes);
    } catch (cause) {
      if (cause instanceof MemcachedError) throw cause;
      // No error may show a cached value. devalue's error holds the whole value, so only its message is kept. A custom
      // codec's message may quote the value, so it is left out of ours.
      const why = this.#custom ? 'the codec failed' : messageOf(cause);
      const message = `The value cannot be cached (${why}). Cache plain data, or give a codec that handles it.`;
      throw new MemcachedError('CODEC', message, this.#custom ? { cause } : {});
    }
  }

  /** `undefined` for a form that this codec does not write, and for a class that it has not met. */
  decode({ form, payload }: Body): unknown {
    try {
      if (this.#custom) return form === FORM.custom ? this.#custom.decode(payload) : undefined;
      if (form === FORM.packed) return decodePacked(payload, this.#classes);
      if (form === FORM.text) return payload.toString();
      if (form === FORM.bytes) return payload;
      if (form === FORM.json) return JSON.parse(payload.toString());
      return form === FORM.rich || form === FORM.graph ? decodeRich(payload, this.#classes) : undefined;
    } catch {
      const message =
        'An entry cannot be decoded, and counts as a miss. Give every process the same classes and codec.';
      throw new MemcachedError('CODEC', message);
    }
  }
}

function toBuffer(encoded: string | Uint8Array): Buffer {
  if (typeof encoded === 'string' || ArrayBuffer.isView(encoded)) return Buffer.from(encoded);
  throw new MemcachedError('CODEC', 'codec.encode must return a string or a Uint8Array, and not a promise.');
}

function asJson(value: unknown): Body {
  return { form: FORM.json, payload: Buffer.from(JSON.stringify(value)) };
}

/** A table of shapes saves little on one object of scalars, and costs much if it is a dictionary with ever new keys. */
function isFlat(value: unknown): boolean {
  return isObject(value) && !Array.isArray(value) && !ArrayBuffer.isView(value) && !Object.values(value).some(isObject);
}

function survivesJson(value: unknown, depth: number): boolean {
  if (typeof value === 'number') return Number.isFinite(value) && !Object.is(value, -0);
  if (typeof value !== 'object') return typeof value === 'string' || typeof value === 'boolean';
  if (value === null) return true;
  if (depth > DEEPEST_JSON || 'toJSON' in value) return false;
  const prototype = Object.getPrototypeOf(value);
  const isPlain = prototype === Object.prototype && Object.getOwnPropertySymbols(value).length === 0;
  if (!isPlain && prototype !== Array.prototype) return false;
  const members = Object.values(value);
  // JSON drops an array's other fields, and fills its holes.
  if (!isPlain && members.length !== (value as unknown[]).length) return false;
  for (const member of isPlain ? members : (value as unknown[])) {
    if (!survivesJson(member, depth + 1)) return false;
  }
  return true;
}
