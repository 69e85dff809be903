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

/** The four rounds of RFC 1321. The steps are written out, because V8 will not inline sixteen calls of a larger helper. */
function digestBlock(): number {
  let a = INITIAL_A;
  let b = 0xefcdab89 | 0;
  let c = 0x98badcfe | 0;
  let d = 0x10325476;
  for (let i = 0; i < 16; i += 4) {
    a = (rotate(a + (d ^ (b & (c ^ d))) + SINES[i]! + block[i]!, 7) + b) | 0;
    d = (rotate(d + (c ^ (a & (b ^ c))) + SINES[i + 1]! + block[i + 1]!, 12) + a) | 0;
    c = (rotate(c + (b ^ (d & (a ^ b))) + SINES[i + 2]! + block[i + 2]!, 17) + d) | 0;
    b = (rotate(b + (a ^ (c & (d ^ a))) + SINES[i + 3]! + block[i + 3]!, 22) + c) | 0;
  }
  for (let i = 16; i < 32; i += 4) {
    a = (rotate(a + (c ^ (d & (b ^ c))) + SINES[i]! + block[(5 * i + 1) & 15]!, 5) + b) | 0;
    d = (rotate(d + (b ^ (c & (a ^ b))) + SINES[i + 1]! + block[(5 * i + 6) & 15]!, 9) + a) | 0;
    c = (rotate(c + (a ^ (b & (d ^ a))) + SINES[i + 2]! + block[(5 * i + 11) & 15]!, 14) + d) | 0;
    b = (rotate(b + (d ^ (a & (c ^ d))) + SINES[i + 3]! + block[(5 * i) & 15]!, 20) + c) | 0;
  }
  for (let i = 32; i < 48; i += 4) {
    a = (rotate(a + (b ^ c ^ d) + SINES[i]! + block[(3 * i + 5) & 15]!, 4) + b) | 0;
    d = (rotate(d + (a ^ b ^ c) + SINES[i + 1]! + block[(3 * i + 8) & 15]!, 11) + a) | 0;
    c = (rotate(c + (d ^ a ^ b) + SINES[i + 2]! + block[(3 * i + 11) & 15]!, 16) + d) | 0;
    b = (rotate(b + (c ^ d ^ a) + SINES[i + 3]! + block[(3 * i + 14) & 15]!, 23) + c) | 0;
  }
  for (let i = 48; i < 64; i += 4) {
    a = (rotate(a + (c ^ (b | ~d)) + SINES[i]! + block[(7 * i) & 15]!, 6) + b) | 0;
    d = (rotate(d + (b ^ (a | ~c)) + SINES[i + 1]! + block[(7 * i + 7) & 15]!, 10) + a) | 0;
    c = (rotate(c + (a ^ (d | ~b)) + SINES[i + 2]! + block[(7 * i + 14) & 15]!, 15) + d) | 0;
    b = (rotate(b + (d ^ (c | ~a)) + SINES[i + 3]! + block[(7 * i + 21) & 15]!, 21) + c) | 0;
  }
  return (a + INITIAL_A) >>> 0;
}

function rotate(word: number, bits: number): number {
  return (word << bits) | (word >>> -bits);
}
