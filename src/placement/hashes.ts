import { crc32 } from 'node:zlib';
import { md5 } from './md5.js';

/** Text to an unsigned 32-bit number. */
export type Hash = (text: string) => number;
export type HashName = 'md5' | 'crc32' | 'fnv1a';

function fnv1a(bytes: Iterable<number>): number {
  let hash = 0x811c9dc5;
  for (const byte of bytes) hash = Math.imul(hash ^ byte, 0x01000193);
  return hash >>> 0;
}

export const HASHES: Record<HashName, Hash> = {
  md5,
  crc32: (text) => crc32(text),
  fnv1a: (text) => fnv1a(Buffer.from(text)),
};

/** FNV-1a over C's signed `char`, as PHP computes it on x86: it differs from the textbook beyond ASCII. */
export function signedFnv1a(text: string): number {
  return fnv1a(Int8Array.from(Buffer.from(text)));
}

/** The magnitude of Java's `String.hashCode`, which runs over UTF-16 code units. */
export function javaStringHash(text: string): number {
  let hash = 0;
  for (let at = 0; at < text.length; at++) hash = (Math.imul(hash, 31) + text.charCodeAt(at)) | 0;
  return Math.abs(hash);
}

/** Bits 16 to 30 of a hash, and never 0, as the first memcached clients had it. */
export function highBits(hash: Hash): Hash {
  return (text) => (hash(text) >>> 16) & 0x7fff || 1;
}
