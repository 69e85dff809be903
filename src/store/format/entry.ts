import { randomInt } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { isKey } from '../../limits/key.js';
import { type Body, FORM } from '../../values/index.js';
import { isHeading, NO_DEPENDENCIES } from './dependencies.js';

/** The key of a stamp, with the token that it had on the entry's server. */
export interface EntryStamp {
  key: string;
  token: number;
}

/** Times are Unix milliseconds; `Infinity` is never. */
export interface Lifetime {
  freshUntil: number;
  /** Between `freshUntil` and this, the value may be served as stale. */
  keepUntil: number;
}

/** What the store keeps under a key: a value, a lease on loading one, or a stale value with such a lease. */
export interface Entry extends Body, Lifetime {
  /** A random number that differs for each write and each lease. */
  id: number;
  /** When its write or its load began. */
  writtenAt: number;
  /** The state of its lease: see lease-state.ts. */
  leaseUntil: number;
  namespaceToken: number;
  /** The stamps of its tags, beside its namespace's. */
  stamps: readonly EntryStamp[];
  /** The stamps of the cached calls that its load made: see dependencies.ts. */
  dependencies: readonly EntryStamp[];
}

/** The tokens that an entry records. */
export type Tokens = Pick<Entry, 'namespaceToken' | 'stamps' | 'dependencies'>;

export const COMPRESSED = 0x40;
export const CHUNKED = 0x80;
export const MAX_TAGS = 1000;
export const ID_BYTES = 6;

/** No UTF-8 text starts with this byte, so another client's text is never taken for an entry. */
const MAGIC = 0xc1;
const VERSION = 1;
/** Where the header's fields are. Numbers are little-endian. */
const AT = {
  checksum: 2,
  form: 6,
  stampCount: 7,
  id: 9,
  namespaceToken: 15,
  writtenAt: 21,
  freshUntil: 29,
  keepUntil: 37,
  leaseUntil: 45,
  stamps: 53,
} as const;

/** An id or a token. Never 0. */
export function randomId(): number {
  return randomInt(1, 2 ** (8 * ID_BYTES));
}

const TIME_STEP = 2 ** -10;
let lastWriteTime = 0;

/**
 * The time of a write in Unix milliseconds. It is never the same twice, so it also tells one load of a key from the
 * next. An entry's flags are 0 both under a namespace's first list and when release 0.2 wrote it. A reader must tell
 * those two apart, so the first kind gets half a step added to its time, which no older release does.
 */
export function writeTime(listNumber: number): number {
  lastWriteTime = Math.max(Date.now(), Math.min(lastWriteTime + TIME_STEP, Date.now() + 1));
  return listNumber === 0 ? lastWriteTime + TIME_STEP / 2 : lastWriteTime;
}

export function isFromFirstList(writtenAt: number): boolean {
  return writtenAt % TIME_STEP !== 0;
}

/** A new entry, with an id of its own. */
export function toEntry(body: Body, lifetime: Lifetime, tokens: Tokens, writtenAt: number, leaseUntil = 0): Entry {
  const { form, payload } = body;
  const { freshUntil, keepUntil } = lifetime;
  const { namespaceToken, stamps, dependencies } = tokens;
  const id = randomId();
  return { form, payload, freshUntil, keepUntil, id, writtenAt, leaseUntil, namespaceToken, stamps, dependencies };
}

export function allStampsOf<Stamp>(tokens: {
  stamps: readonly Stamp[];
  dependencies: readonly Stamp[];
}): readonly Stamp[] {
  return tokens.dependencies.length === 0 ? tokens.stamps : tokens.stamps.concat(tokens.dependencies);
}

/** The bytes before the payload, for an entry with these stamps beside its namespace. */
export function headerSize(stampKeys: readonly string[]): number {
  return stampKeys.reduce<number>((size, key) => size + 1 + Buffer.byteLength(key) + ID_BYTES, AT.stamps);
}

export function encodeEntry(entry: Entry): Buffer {
  const stamps = allStampsOf(entry);
  const bytes = Buffer.allocUnsafe(headerSize(stamps.map(({ key }) => key)) + entry.payload.length);
  bytes[0] = MAGIC;
  bytes[1] = VERSION;
  bytes[AT.form] = entry.form;
  bytes.writeUInt16LE(stamps.length, AT.stampCount);
  bytes.writeUIntLE(entry.id, AT.id, ID_BYTES);
  bytes.writeUIntLE(entry.namespaceToken, AT.namespaceToken, ID_BYTES);
  bytes.writeDoubleLE(entry.writtenAt, AT.writtenAt);
  bytes.writeDoubleLE(entry.freshUntil, AT.freshUntil);
  bytes.writeDoubleLE(entry.keepUntil, AT.keepUntil);
  bytes.writeDoubleLE(entry.leaseUntil, AT.leaseUntil);
  let at: number = AT.stamps;
  for (const { key, token } of stamps) {
    const keyBytes = bytes.write(key, at + 1);
    bytes[at] = keyBytes;
    at = bytes.writeUIntLE(token, at + 1 + keyBytes, ID_BYTES);
  }
  bytes.set(entry.payload, at);
  bytes.writeUInt32LE(crc32(bytes.subarray(AT.form)), AT.checksum);
  return bytes;
}

/**
 * `undefined` for foreign or damaged bytes, and for another version of the format. `expectedKeys` are the stamp keys
 * that the entry most likely has, in their order. Recognising those is quicker than making strings of them.
 */
export function decodeEntry(bytes: Buffer, expectedKeys: readonly string[] = []): Entry | undefined {
  if (bytes.length < AT.stamps || bytes[0] !== MAGIC || bytes[1] !== VERSION) return undefined;
  const { buffer, byteOffset: start } = bytes;
  // Replies are slices of a few larger buffers, and a view reads numbers quicker than a Buffer's own methods do.
  if (view.buffer !== buffer) view = new DataView(buffer);
  const checksum = crc32(new Uint8Array(buffer, start + AT.form, bytes.length - AT.form));
  if (view.getUint32(start + AT.checksum, true) !== checksum) return undefined;
  const stamps = new Array<EntryStamp>(view.getUint16(start + AT.stampCount, true));
  let at: number = AT.stamps;
  let firstHeading = -1;
  for (let index = 0; index < stamps.length; index++) {
    const keyEnd = at + 1 + (bytes[at] ?? 0);
    if (keyEnd + ID_BYTES > bytes.length) return undefined;
    const expected = expectedKeys[index];
    const isExpected = expected !== undefined && spellsAscii(bytes, at + 1, keyEnd, expected);
    const key = isExpected ? expected : bytes.toString('utf8', at + 1, keyEnd);
    if (!isExpected && !isKey(key)) return undefined;
    if (!isExpected && firstHeading < 0 && isHeading(key)) firstHeading = index;
    stamps[index] = { key, token: idAt(start + keyEnd) };
    at = keyEnd + ID_BYTES;
  }
  const dependencies = firstHeading < 0 ? NO_DEPENDENCIES : stamps.splice(firstHeading);
  return new DecodedEntry(bytes[AT.form]!, bytes.subarray(at), stamps, dependencies, start);
}

let view: DataView = new DataView(new ArrayBuffer(0));

function idAt(offset: number): number {
  return view.getUint32(offset, true) + view.getUint16(offset + 4, true) * 2 ** 32;
}

/** Whether the bytes are this entry with its lease unchanged. That is quicker to tell than to decode them. */
export function isSameLease(bytes: Buffer, { id, leaseUntil }: Entry): boolean {
  return (
    bytes.length >= AT.stamps &&
    bytes.readUIntLE(AT.id, ID_BYTES) === id &&
    bytes.readDoubleLE(AT.leaseUntil) === leaseUntil
  );
}

class DecodedEntry implements Entry {
  readonly form: number;
  readonly payload: Buffer;
  readonly freshUntil: number;
  readonly keepUntil: number;
  readonly id: number;
  readonly writtenAt: number;
  readonly leaseUntil: number;
  readonly namespaceToken: number;
  readonly stamps: readonly EntryStamp[];
  readonly dependencies: readonly EntryStamp[];

  constructor(form: number, payload: Buffer, stamps: EntryStamp[], dependencies: readonly EntryStamp[], start: number) {
    this.form = form;
    this.payload = payload;
    this.freshUntil = view.getFloat64(start + AT.freshUntil, true);
    this.keepUntil = view.getFloat64(start + AT.keepUntil, true);
    this.id = idAt(start + AT.id);
    this.writtenAt = view.getFloat64(start + AT.writtenAt, true);
    this.leaseUntil = view.getFloat64(start + AT.leaseUntil, true);
    this.namespaceToken = idAt(start + AT.namespaceToken);
    this.stamps = stamps;
    this.dependencies = dependencies;
  }
}

function spellsAscii(bytes: Buffer, start: number, end: number, text: string): boolean {
  if (end - start !== text.length) return false;
  for (let at = start; at < end; at++) if (bytes[at]! > 0x7f || bytes[at] !== text.charCodeAt(at - start)) return false;
  return true;
}

/** The server's TTL for something that must last until `time`. */
export function ttlUntil(time: number): number {
  return time === Infinity ? 0 : Math.max(1, time - Date.now());
}

/** Whether the entry has a value that is fresh, or stale by less than `staleness` milliseconds. */
export function isAlive({ form, freshUntil, keepUntil }: Entry, staleness: number): boolean {
  return form !== FORM.none && (freshUntil === Infinity || Date.now() < Math.min(freshUntil + staleness, keepUntil));
}
