import { types } from 'node:util';
import { type Duration, toMilliseconds } from '../base/duration.js';
import { invalid, MemcachedError } from '../base/errors.js';
import { integer, readOptions } from '../base/options.js';
import type { Payload } from '../protocol/call.js';
import { payloadOf } from '../protocol/requests.js';

/** Text is stored as UTF-8, bytes as they are. */
export type Value = string | Uint8Array;

export interface WriteOptions {
  /** 0 or none is no expiry; a negative one is already expired. */
  ttl?: Duration;
  /** 32 bits that the server keeps beside the value. 0 by default, which every client can read. */
  flags?: number;
}

const WRITE_CHECKS = { ttl: toMilliseconds, flags: integer(0, 2 ** 32 - 1) };

/** Checks the value and options of a write. */
export function readWrite(value: unknown, options: unknown, operation: string): { payload: Payload; ttl: number } {
  const { ttl = 0, flags = 0 } = readOptions(options, WRITE_CHECKS, operation);
  if (typeof value === 'string') return { payload: payloadOf(value, flags), ttl };
  // A copy, since the caller may reuse its bytes before they are sent.
  if (types.isUint8Array(value)) return { payload: payloadOf(Buffer.from(value), flags), ttl };
  throw new MemcachedError(
    'INVALID_ARGUMENT',
    `${operation} takes a string or a Uint8Array, not ${value === null ? 'null' : `a value of type ${typeof value}`}. ` +
      'Serialise it, or use memcachedRing(), which stores any value.',
  );
}

/** Checks a CAS token or a counter's step. */
export function readUint64(value: unknown, name: string): bigint {
  const isWhole =
    typeof value === 'bigint' || Number.isSafeInteger(value) || (typeof value === 'string' && /^\d+$/.test(value));
  const number = isWhole ? BigInt(value as bigint) : -1n;
  if (BigInt.asUintN(64, number) !== number) throw invalid(name, 'a whole number from 0 to 2^64 - 1', value);
  return number;
}
