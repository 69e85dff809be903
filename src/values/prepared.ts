import { isObject, kindOf } from '../base/kind.js';
import { type Body, FORM } from './body.js';
import { type FindRevival, UnknownClass } from './classes/revival.js';
import { revivalsFor } from './decode.js';
import { tableOf } from './packed/table.js';
import { Copier, TemplateReader } from './packed/template.js';

/** Rough sizes on V8's heap, for each part of a template and for each byte of a payload. */
const BYTES = { part: 32, packed: 2, json: 4, graph: 4 };

/** A value that is kept in memory, ready to be given to many callers. */
export class Prepared {
  /** About how many bytes it takes. */
  readonly size: number;
  readonly #copy: () => unknown;
  #shared: unknown;

  constructor(size: number, copy: () => unknown) {
    this.size = size;
    this.#copy = copy;
  }

  /** A value of the caller's own, or `undefined` if a `decode` of the application failed. */
  copy(): unknown {
    try {
      return this.#copy();
    } catch {
      return undefined;
    }
  }

  /** The same value for every caller, with its plain objects and arrays frozen. */
  shared(): unknown {
    if (this.#shared === undefined) {
      this.#shared = this.copy();
      freeze(this.#shared, new Set());
    }
    return this.#shared;
  }
}

/** `decode` is for the forms that have no quicker way to a copy. */
export function prepare(body: Body, findRevival: FindRevival, decode: (body: Body) => unknown): Prepared | undefined {
  const { form, payload } = body;
  if (form === FORM.packed) {
    const table = tableOf(payload);
    const revivals = revivalsFor(table, findRevival);
    if (revivals instanceof UnknownClass) return undefined;
    const parts = new TemplateReader(payload, table, revivals).readTemplate();
    return fromTemplate(parts, BYTES.packed * (payload.length - table.bytes.length));
  }
  if (form === FORM.text || form === FORM.json) {
    return fromJson(decode(body), (form === FORM.text ? 2 : BYTES.json) * payload.length);
  }
  // A small Buffer is a slice of a shared one, all of which it would keep alive.
  return fromBytes(form, new Uint8Array(payload), decode);
}

// Each closure is made in a function of its own, so that it does not keep the payload alive.
function fromTemplate(parts: unknown[], bytes: number): Prepared {
  return new Prepared(bytes + BYTES.part * parts.length, () => new Copier(parts).next());
}

function fromJson(value: unknown, bytes: number): Prepared {
  return new Prepared(bytes, () => copyOfJson(value));
}

function fromBytes(form: number, bytes: Uint8Array, decode: (body: Body) => unknown): Prepared {
  const size = (form === FORM.bytes ? 1 : BYTES.graph) * bytes.length;
  // A decoded Buffer may be a view of the payload, so each copy gets its own.
  return new Prepared(size, () => decode({ form, payload: Buffer.from(bytes) }));
}

function copyOfJson(value: unknown): unknown {
  if (!isObject(value)) return value;
  if (Array.isArray(value)) return value.map(copyOfJson);
  const copy = { ...value };
  for (const key in copy) {
    if (isObject(copy[key]) && Object.hasOwn(copy, key)) copy[key] = copyOfJson(copy[key]);
  }
  return copy;
}

/** An instance is left alone with all that it holds, since some keep lazy fields. So is an object with methods. */
function freeze(value: unknown, seen: Set<object>): void {
  if (!isObject(value) || seen.has(value)) return;
  seen.add(value);
  const kind = kindOf(value);
  const isData = kind === 'plain' || kind === 'Array';
  if (!isData && kind !== 'Map' && kind !== 'Set') return;
  const members = isData ? Object.values(value) : [...(value as unknown as Set<unknown>).values()];
  if (members.some((member) => typeof member === 'function')) return;
  if (isData) Object.freeze(value);
  for (const member of members) freeze(member, seen);
}
