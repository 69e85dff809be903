import type { ItemReader } from './call.js';

export const readText: ItemReader<string> = (bytes, start, end) => bytes.toString(undefined, start, end);

/** Never a view of the socket's buffer, which the next read overwrites. */
export const readBytes: ItemReader<Buffer> = (bytes, start, end, header) => {
  if (header.ownsBuffer) return bytes.subarray(start, end);
  const copy = Buffer.allocUnsafe(end - start);
  bytes.copy(copy, 0, start, end);
  return copy;
};
