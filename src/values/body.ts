/** An encoded value. */
export interface Body {
  /** How to decode `payload`: one of `FORM`. The store adds bits of its own for compression and chunks. */
  form: number;
  payload: Buffer;
}

/** The forms of a payload. They are stored, so a number never changes its meaning. All are below 0x40. */
export const FORM = { none: 0, text: 1, bytes: 2, json: 3, rich: 4, custom: 5, packed: 6, graph: 7 } as const;
