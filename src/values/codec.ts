import { MemcachedError, messageOf } from '../base/errors.js';
import { isObject, kindOf } from '../base/kind.js';
import { type Body, FORM } from './body.js';
import { Asker, type Caller } from './classes/learned.js';
import type { ListedClass } from './classes/listed.js';
import { ClassRegistry, type Reduced, reduce } from './classes/registry.js';
import { UnknownClass } from './classes/revival.js';
import { decodeBody } from './decode.js';
import { encodeGraph } from './graph/graph-form.js';
import { Survey } from './graph/survey.js';
import { type ToPlain, toJsonValue } from './json/json-value.js';
import { Losses } from './losses.js';
import { PackedWriter } from './packed/writer.js';
import { type Prepared, prepare } from './prepared.js';
import type { Verdict } from './reasons.js';
import { isStackOverflow, refusal } from './refusal.js';

/** Turns values into bytes and back, in place of the built-in codec. Both functions are synchronous. */
export interface Codec {
  encode(value: unknown): string | Uint8Array;
  decode(bytes: Buffer): unknown;
}

/** The store's options of the same names. */
export interface CodecSettings {
  learnClasses?: boolean | undefined;
  toPlain?: ToPlain | undefined;
}

/** All that one store does with values. It picks the form that is quickest to read, among those that lose nothing. */
export class ValueCodec {
  readonly losses: Losses = new Losses();
  readonly learnsClasses: boolean;
  readonly #classes: ClassRegistry;
  readonly #custom: Codec | undefined;
  readonly #toPlain: ToPlain | undefined;

  constructor(classes: ReadonlyMap<object, ListedClass>, custom: Codec | undefined, settings: CodecSettings = {}) {
    this.learnsClasses = settings.learnClasses ?? true;
    this.#classes = new ClassRegistry(classes, this.learnsClasses);
    this.#custom = custom;
    this.#toPlain = settings.toPlain;
  }

  /** The value for `as: 'json'`. Throws `CODEC` if it has no such form. */
  jsonValueOf(value: unknown): unknown {
    return toJsonValue(value, this.#toPlain);
  }

  /** The payload is a copy: later changes to the value do not reach it. Throws `CODEC` for a value that is refused. */
  encode(value: unknown, caller?: Caller): Body {
    try {
      if (this.#custom) return { form: FORM.custom, payload: toBuffer(this.#custom.encode(value)) };
      if (typeof value === 'string' && value.isWellFormed()) return { form: FORM.text, payload: Buffer.from(value) };
      if (Buffer.isBuffer(value)) return { form: FORM.bytes, payload: Buffer.from(value) };
      return this.#encodeData(value, caller && new Asker(caller));
    } catch (cause) {
      if (cause instanceof MemcachedError) throw cause;
      if (!this.#custom && isStackOverflow(cause)) throw refusal({ reason: 'too-deep' });
      // No error may show a cached value. devalue's error holds the whole value, so only its message is kept. A custom
      // codec's message may quote the value, so it is left out of ours.
      const why = this.#custom ? 'the codec failed' : messageOf(cause);
      const message = `The value cannot be cached (${why}). Cache plain data, or give a codec that handles it.`;
      throw new MemcachedError('CODEC', message, this.#custom ? { cause } : {});
    }
  }

  /**
   * The value, or `undefined` for a form that this codec does not write. Throws `CODEC` if the bytes cannot be read.
   * If the value holds a class that is not known, a caller gets an `UnknownClass` and the miss is counted. Without a
   * caller, as for a body that this process has just encoded, that gives `undefined`.
   */
  decode(body: Body, caller?: Caller): unknown {
    const asker = caller && new Asker(caller);
    let value: unknown;
    try {
      if (this.#custom) return body.form === FORM.custom ? this.#custom.decode(body.payload) : undefined;
      value = decodeBody(body, (tag) => this.#classes.revivalOf(tag, asker));
    } catch {
      const message =
        'An entry cannot be decoded, and counts as a miss. Give every process the same classes and codec.';
      throw new MemcachedError('CODEC', message);
    }
    if (!(value instanceof UnknownClass)) return value;
    if (asker) this.losses.missed(value.name, asker, this.#classes.learned.hasLoaded(asker));
    return asker && value;
  }

  /** Whether the option `classes` has said that the fields of this instance are its whole state. */
  vouchesFor(instance: object): boolean {
    return this.#classes.listsFieldsOf(instance);
  }

  /** An argument's instance as data for its key, or else why it makes none. */
  reduce(instance: object): Reduced | Verdict {
    const plan = this.#classes.planForKey(instance);
    return 'tag' in plan ? reduce(instance, plan) : plan;
  }

  /** For a body that this codec has just encoded or decoded. `undefined` if it has forgotten a class since. */
  prepare(body: Body): Prepared | undefined {
    return prepare(body, (tag) => this.#classes.revivalOf(tag), this.#decodeAgain);
  }

  readonly #decodeAgain = (body: Body): unknown => this.decode(body);

  #encodeData(value: unknown, asker: Asker | undefined): Body {
    let survey = isFlat(value) ? new Survey(value, this.#classes) : undefined;
    if (!survey?.isJson && isObject(value)) {
      const writer = new PackedWriter(this.#classes);
      const payload = writer.write(value);
      if (payload) {
        if (asker) this.#classes.noteWritten(writer.tags, asker);
        return { form: FORM.packed, payload };
      }
    }
    survey ??= new Survey(value, this.#classes);
    const body = survey.isJson ? asJson(value) : encodeGraph(value, survey);
    if (asker) this.#classes.noteWritten([...survey.tags], asker);
    for (const name of survey.dropped) this.losses.dropped(name, asker);
    return body;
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
  if (!isObject(value) || kindOf(value) !== 'plain') return false;
  for (const key in value) if (isObject(value[key])) return false;
  return true;
}
