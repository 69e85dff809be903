// The form that is quickest to read, for trees of the common types. docs/format.md describes its bytes.
//
//     [ three lengths ][ table of tags and shapes ][ all strings, joined ][ all Buffers, joined ][ tree ]
//
// The tree is a small part of MessagePack. Node reads one long string much faster than many short ones, so the tree
// holds only the length of each.

export const HEAD_BYTES = 12;

/** The first byte of each value in the tree. Whole numbers from -32 to 63 are their own byte. */
// biome-ignore lint/suspicious/noConstEnum: The compiler writes out the numbers, where a look-up for each byte is slow.
export const enum BYTE {
  /** Plus the index of the shape. */
  object = 0x40,
  /** Plus the length, up to 15. */
  shortArray = 0x90,
  null = 0xc0,
  false = 0xc2,
  true = 0xc3,
  double = 0xcb,
  uint8 = 0xcc,
  uint16 = 0xcd,
  uint32 = 0xce,
  int8 = 0xd0,
  int16 = 0xd1,
  int32 = 0xd2,
  bigint = 0xd3,
  /** Then one of `EXTENSION`, a zero, and for all but `undefined` one more value. */
  extension = 0xd4,
  array16 = 0xdc,
  array32 = 0xdd,
  /** From here on, a byte is a small negative number. */
  negative = 0xe0,
}

// biome-ignore lint/suspicious/noConstEnum: As above.
export const enum EXTENSION {
  undefined = 0,
  text = 1,
  date = 2,
  sameDate = 3,
  buffer = 4,
  instance = 5,
}

export const MOST_SHAPES = 32;
/** An object with more keys is probably a dictionary, whose shape no other value will have. */
const MOST_KEYS = 128;
export const LONGEST_TABLE = 16_384;

/** Whether a list of keys may stand in a table. */
export function isShape(keys: unknown): keys is string[] {
  return isTextList(keys) && keys.length <= MOST_KEYS && !keys.includes('__proto__');
}

export function isTextList(list: unknown): list is string[] {
  return Array.isArray(list) && list.every((item) => typeof item === 'string');
}
