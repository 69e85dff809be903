import type { Body } from '../../values/index.js';
import { toJsonForm, type ValueCodec } from '../../values/index.js';
import type { ValueForm } from '../call-options.js';

/** A loader's value. It is encoded at once, before the caller who gets the original can change it. */
export class Loaded {
  readonly original: unknown;
  readonly value: unknown;
  readonly #codec: ValueCodec;
  readonly #body: Body | undefined;
  readonly #refusal: unknown;

  constructor(value: unknown, codec: ValueCodec, as: ValueForm) {
    this.original = this.value = value;
    this.#codec = codec;
    try {
      if (as === 'json') this.value = toJsonForm(value);
      if (this.value !== undefined) this.#body = codec.encode(this.value);
    } catch (refusal) {
      this.#refusal = refusal;
    }
  }

  /** Throws if the codec refused the value. */
  get body(): Body {
    if (!this.#body) throw this.#refusal;
    return this.#body;
  }

  /** For a caller who joined the load: a value of its own, as from a hit. What cannot be cached cannot be copied either. */
  copy(): unknown {
    if (!this.#body) return this.value;
    try {
      return this.#codec.decode({ form: this.#body.form, payload: Buffer.from(this.#body.payload) });
    } catch {
      return this.value;
    }
  }
}
