import { crc32 } from 'node:zlib';
import { MAX_KEY_BYTES } from '../../limits/key.js';
import { fitsAnyServer, tooLarge } from '../../limits/slabs.js';
import { payloadOf, storage } from '../../protocol/requests.js';
import type { Node } from '../../transport/node.js';
import type { Body } from '../../values/index.js';
import { compress, decompress } from '../format/compression.js';
import { CHUNKED, COMPRESSED, headerSize, ID_BYTES, randomId, ttlUntil } from '../format/entry.js';
import type { SizeSettings } from '../options/store-options.js';
import { fetchItem, send } from './commands.js';
import type { Location } from './location.js';

/** The bound on restored values when `maxValueSize` sets none. */
const DEFAULT_MAX_RESTORED = 64 * 1024 * 1024;
/** Where the fields are in the payload of a chunked entry. The id of its chunks comes first. */
const MANIFEST = { count: 6, length: 10, checksum: 14, size: 18 } as const;
/** A server's smallest item limit leaves more than this for a chunk. */
const SMALLEST_CHUNK = 512;

/** Makes a value fit its server, by compression or in chunks, and undoes that. */
export class Fitter {
  readonly #node: Node;
  readonly #settings: SizeSettings;
  readonly #maxRestored: number;

  constructor(node: Node, settings: SizeSettings) {
    this.#node = node;
    this.#settings = settings;
    this.#maxRestored = settings.maxValueSize ?? DEFAULT_MAX_RESTORED;
  }

  /** Whether the body goes to the server as it is, whatever the server's settings. */
  fits(location: Location, { payload }: Body): boolean {
    return (
      payload.length < this.#settings.compressFrom &&
      payload.length <= this.#maxRestored &&
      fitsAnyServer(Buffer.byteLength(location.serverKey), headerSize(location.stampKeys) + payload.length)
    );
  }

  /** The body for the entry. Any chunks are stored first, until `keepUntil`. */
  async fit(location: Location, body: Body, keepUntil: number): Promise<Body> {
    if (this.fits(location, body)) return body;
    const { compressFrom, maxValueSize } = this.#settings;
    const key = location.serverKey;
    const { length } = body.payload;
    if (maxValueSize && length > maxValueSize)
      throw tooLarge(key, length, maxValueSize, 'Store less, or raise maxValueSize.');
    const { slabs, doubt } = await this.#node.limits.learn();
    const keyBytes = Buffer.byteLength(key);
    const header = headerSize(location.stampKeys);
    let fitted = body;
    if (length >= compressFrom && length <= this.#maxRestored) {
      const payload = await compress(body.payload);
      const footprint = (bytes: number): number => {
        const { itemSize, wastedBytes } = slabs.sizeOf(keyBytes, header + bytes, location.history.listNumber);
        return itemSize + wastedBytes;
      };
      if (footprint(payload.length) < footprint(length)) fitted = { form: body.form | COMPRESSED, payload };
    }
    const room = slabs.maxValueSize(keyBytes, 0) - header;
    if (fitted.payload.length <= room) return fitted;
    if (maxValueSize) return storeChunks(this.#node, location, fitted, slabs.maxValueSize(MAX_KEY_BYTES, 0), keepUntil);
    const wayOut = 'Set maxValueSize to store it in chunks, turn on compress, or start memcached with a larger -I.';
    throw doubt ?? tooLarge(key, fitted.payload.length, room, wayOut, this.#node.address);
  }

  /** The body as it was encoded, or `undefined` if any of it is missing, damaged or too large. */
  async restore(location: Location, { form, payload }: Body): Promise<Body | undefined> {
    const whole = form & CHUNKED ? await fetchChunks(this.#node, location, payload, this.#maxRestored) : payload;
    const plain = whole && form & COMPRESSED ? await decompress(whole, this.#maxRestored) : whole;
    return plain && { form: form & ~(CHUNKED | COMPRESSED), payload: plain };
  }
}

/** Each write has chunks of its own, under a random id, so two writes cannot mix. */
async function storeChunks(
  node: Node,
  { space, batch }: Location,
  body: Body,
  chunkSize: number,
  keepUntil: number,
): Promise<Body> {
  const { form, payload } = body;
  const id = randomId();
  const count = Math.ceil(payload.length / chunkSize);
  const writes = Array.from({ length: count }, (_, index) => {
    const chunk = payloadOf(payload.subarray(index * chunkSize, (index + 1) * chunkSize));
    return send(node, storage('set', space.chunk(id, index), chunk, ttlUntil(keepUntil)), { batch });
  });
  await Promise.all(writes);
  const manifest = Buffer.allocUnsafe(MANIFEST.size);
  manifest.writeUIntLE(id, 0, ID_BYTES);
  manifest.writeUInt32LE(count, MANIFEST.count);
  manifest.writeUInt32LE(payload.length, MANIFEST.length);
  manifest.writeUInt32LE(crc32(payload), MANIFEST.checksum);
  return { form: form | CHUNKED, payload: manifest };
}

async function fetchChunks(
  node: Node,
  { space, batch }: Location,
  manifest: Buffer,
  maxBytes: number,
): Promise<Buffer | undefined> {
  if (manifest.length !== MANIFEST.size) return undefined;
  const id = manifest.readUIntLE(0, ID_BYTES);
  const count = manifest.readUInt32LE(MANIFEST.count);
  const length = manifest.readUInt32LE(MANIFEST.length);
  if (length > maxBytes || count > Math.ceil(length / SMALLEST_CHUNK)) return undefined;
  const chunks = await Promise.all(
    Array.from({ length: count }, (_, index) => fetchItem(node, 'get', space.chunk(id, index), { batch })),
  );
  if (chunks.includes(undefined)) return undefined;
  const payload = Buffer.concat(chunks.map((chunk) => chunk!.bytes));
  return payload.length === length && crc32(payload) === manifest.readUInt32LE(MANIFEST.checksum) ? payload : undefined;
}
