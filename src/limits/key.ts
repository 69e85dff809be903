import { MemcachedError, show } from '../base/errors.js';

export const MAX_KEY_BYTES = 250;

const PRINTABLE_ASCII = /^[!-~]{1,250}$/;
const SPACE_OR_CONTROL = /[^!-~\u0080-\uffff]/;

/** A key's length in bytes. Throws unless memcached can hold it. */
export function measureKey(key: string): number {
  if (typeof key === 'string' && PRINTABLE_ASCII.test(key)) return key.length;
  const fault = faultOf(key);
  if (fault) throw refusal(key, fault);
  return Buffer.byteLength(key);
}

export function isKey(key: string): boolean {
  return PRINTABLE_ASCII.test(key) || faultOf(key) === undefined;
}

function faultOf(key: unknown): string | undefined {
  if (typeof key !== 'string') return 'is not a string';
  if (key === '') return 'is empty';
  if (SPACE_OR_CONTROL.test(key)) return 'has a space or a control character';
  // UTF-8 turns every half pair into the same character, so different keys would collide.
  if (!key.isWellFormed()) return 'has half of a surrogate pair';
  const bytes = Buffer.byteLength(key);
  return bytes > MAX_KEY_BYTES ? `has ${bytes} bytes` : undefined;
}

function refusal(key: unknown, fault: string): MemcachedError {
  return new MemcachedError(
    'INVALID_KEY',
    `The key ${show(key)} ${fault}. A memcached key is 1 to ${MAX_KEY_BYTES} bytes without spaces or control ` +
      'characters. Encode or hash it, or use memcachedRing(), which takes any string.',
  );
}
