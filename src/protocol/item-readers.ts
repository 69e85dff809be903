import type { ItemReader } from './call.js';

export const readText: ItemReader<string> = (bytes, start, end) => bytes.toString(undefined, start, end);

/** The next read overwrites the socket's buffer, so a value that lies there is copied out. */
export const readBytes: ItemReader<Buffer> = (bytes, start, end, header) => {
  if (header.ownsBuffer) return bytes.subarray(start, end);
  const copy = Buffer.allocUnsafe(end - start);
  bytes.copy(copy, 0, start, end);
  return copy;
};
