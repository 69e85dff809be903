import { promisify } from 'node:util';
import { deflateRaw, deflateRawSync, inflateRaw, inflateRawSync } from 'node:zlib';

/** Up to this size, the trip to the thread pool costs more than the work. */
const MOST_BYTES_ON_THE_LOOP = 16 * 1024;
const LENGTH_BYTES = 4;

const deflateOffLoop = promisify(deflateRaw);
const inflateOffLoop = promisify(inflateRaw);

/** The original length, then raw deflate. */
export async function compress(payload: Buffer): Promise<Buffer> {
  const length = Buffer.allocUnsafe(LENGTH_BYTES);
  length.writeUInt32LE(payload.length);
  const deflated = payload.length > MOST_BYTES_ON_THE_LOOP ? await deflateOffLoop(payload) : deflateRawSync(payload);
  return Buffer.concat([length, deflated]);
}

/** `undefined` if the bytes are damaged, or would grow beyond `maxBytes` or the length that they declare. */
export async function decompress(compressed: Buffer, maxBytes: number): Promise<Buffer | undefined> {
  try {
    const length = compressed.readUInt32LE(0);
    if (length > maxBytes) return undefined;
    const inflate = length > MOST_BYTES_ON_THE_LOOP ? inflateOffLoop : inflateRawSync;
    return await inflate(compressed.subarray(LENGTH_BYTES), { maxOutputLength: length });
  } catch {
    return undefined;
  }
}
