import { hash } from 'node:crypto';

/** One block holds this much text, beside its end mark and length. */
const BLOCK_TEXT = 55;
const SINES = Int32Array.from({ length: 64 }, (_, step) => Math.floor(Math.abs(Math.sin(step + 1)) * 2 ** 32));
const INITIAL_A = 0x67452301;
const block = new Int32Array(16);

/** The four little-endian words of a text's MD5. */
export function md5Words(text: string): number[] {
  const digest = hash('md5', text, 'buffer');
  return [0, 4, 8, 12].map((offset) => digest.readUInt32LE(offset));
}

/**
 * The first little-endian word of a text's MD5. Every call hashes its key, and a short ASCII key
 * is done here in less time than the trip into `node:crypto` takes.
 */
export function md5(text: string): number {
  return fillBlock(text) ? digestBlock() : hash('md5', text, 'buffer').readUInt32LE(0);
}

function fillBlock(text: string): boolean {
  const { length } = text;
  if (length > BLOCK_TEXT) return false;
  let word = 0;
  for (let at = 0; at < length; at++) {
    const code = text.charCodeAt(at);
    if (code > 0x7f) return false;
    word |= code << ((at & 3) << 3);
    if ((at & 3) === 3) {
      block[at >> 2] = word;
      word = 0;
    }
  }
  block[length >> 2] = word | (0x80 << ((length & 3) << 3));
  for (let at = (length >> 2) + 1; at < 14; at++) block[at] = 0;
  block[14] = length << 3;
  return true;
}

/** The four rounds of RFC 1321. */
function digestBlock(): number {
  let a = INITIAL_A;
  let b = 0xefcdab89 | 0;
  let c = 0x98badcfe | 0;
  let d = 0x10325476;
  for (let i = 0; i < 16; i += 4) {
    a = step(a, b, d ^ (b & (c ^ d)), i, i, 7);
    d = step(d, a, c ^ (a & (b ^ c)), i + 1, i + 1, 12);
    c = step(c, d, b ^ (d & (a ^ b)), i + 2, i + 2, 17);
    b = step(b, c, a ^ (c & (d ^ a)), i + 3, i + 3, 22);
  }
  for (let i = 16; i < 32; i += 4) {
    a = step(a, b, c ^ (d & (b ^ c)), i, 5 * i + 1, 5);
    d = step(d, a, b ^ (c & (a ^ b)), i + 1, 5 * i + 6, 9);
    c = step(c, d, a ^ (b & (d ^ a)), i + 2, 5 * i + 11, 14);
    b = step(b, c, d ^ (a & (c ^ d)), i + 3, 5 * i, 20);
  }
  for (let i = 32; i < 48; i += 4) {
    a = step(a, b, b ^ c ^ d, i, 3 * i + 5, 4);
    d = step(d, a, a ^ b ^ c, i + 1, 3 * i + 8, 11);
    c = step(c, d, d ^ a ^ b, i + 2, 3 * i + 11, 16);
    b = step(b, c, c ^ d ^ a, i + 3, 3 * i + 14, 23);
  }
  for (let i = 48; i < 64; i += 4) {
    a = step(a, b, c ^ (b | ~d), i, 7 * i, 6);
    d = step(d, a, b ^ (a | ~c), i + 1, 7 * i + 7, 10);
    c = step(c, d, a ^ (d | ~b), i + 2, 7 * i + 14, 15);
    b = step(b, c, d ^ (c | ~a), i + 3, 7 * i + 21, 21);
  }
  return (a + INITIAL_A) >>> 0;
}

const step = (target: number, next: number, mixed: number, index: number, word: number, shift: number): number => {
  const sum = (target + mixed + SINES[index]! + block[word & 15]!) | 0;
  return (((sum << shift) | (sum >>> (32 - shift))) + next) | 0;
};
