import type { Body, Caller, ValueCodec } from '../../../values/index.js';
import type { AsOption, CallSettings } from '../../options/call-options.js';

/** The value as a caller gets it: its JSON form if that was asked for and there is one, or else the value itself. */
export function asRequested(
  codec: Pick<ValueCodec, 'jsonValueOf'>,
  value: unknown,
  as: AsOption | undefined,
  onRefusal?: (refusal: unknown) => void,
): unknown {
  try {
    return as === 'json' ? codec.jsonValueOf(value) : value;
  } catch (refusal) {
    onRefusal?.(refusal);
    return value;
  }
}

export const NO_COPY: unique symbol = Symbol('no copy');

/** A loader's value. It is encoded at once, before the caller who gets the original can change it. */
export class Loaded {
  /** What the loader returned, which callbacks such as `ttl` get. `undefined` if there is nothing to cache. */
  readonly original: unknown;
  /** What the caller gets: the original, its JSON form, or the object that all callers share. */
  value: unknown;
  readonly hasResultTags: boolean;
  readonly #codec: ValueCodec;
  readonly #body: Body | undefined;
  #refusal: unknown;
  #isShared = false;

  constructor(original: unknown, codec: ValueCodec, settings: CallSettings, caller: Caller) {
    this.#codec = codec;
    this.value = asRequested(codec, original, settings.as, (refusal) => (this.#refusal = refusal));
    try {
      if (this.value !== undefined && !this.#refusal) this.#body = codec.encode(this.value, caller);
    } catch (refusal) {
      this.#refusal = refusal;
    }
    this.original = this.value === undefined ? undefined : original;
    this.hasResultTags = settings.resultTags !== undefined && this.value !== undefined;
  }

  get isRefused(): boolean {
    return this.value !== undefined && !this.#body;
  }

  /** With `copy: false`, the memory tier has one object for all callers, those of this load included. */
  share(value: unknown): void {
    if (value === undefined) return;
    this.value = value;
    this.#isShared = true;
  }

  /** Throws if the codec refused the value. */
  get body(): Body {
    if (!this.#body) throw this.#refusal;
    return this.#body;
  }

  /** A value of its own for a caller who joined the load, as from a hit. What cannot be cached gives `NO_COPY`. */
  copy(): unknown {
    if (Object(this.value) !== this.value || this.#isShared) return this.value;
    try {
      return this.#codec.decode({ form: this.body.form, payload: Buffer.from(this.body.payload) }) ?? NO_COPY;
    } catch {
      return NO_COPY;
    }
  }
}
