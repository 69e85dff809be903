/**
 * Any cached data in a form that JSON can carry. `JSON.stringify` alone would throw on a cycle or a bigint, and print a
 * `Map` as `{}`. `holders` are the objects on the way to this one.
 */
export function toJsonData(data: unknown, holders: readonly unknown[] = []): unknown {
  if (typeof data === 'bigint' || (typeof data === 'number' && !Number.isFinite(data))) return String(data);
  if (typeof data !== 'object' || data === null || data instanceof Date) return data;
  if (holders.includes(data)) return '[Circular]';
  if (data instanceof RegExp || data instanceof URL || data instanceof URLSearchParams) return String(data);
  if (data instanceof ArrayBuffer) return Buffer.from(data).toString('base64');
  if (ArrayBuffer.isView(data)) return Buffer.from(data.buffer, data.byteOffset, data.byteLength).toString('base64');
  const path = [...holders, data];
  if (Symbol.iterator in data) return Array.from(data as Iterable<unknown>, (item) => toJsonData(item, path));
  return Object.fromEntries(Object.entries(data).map(([name, field]) => [name, toJsonData(field, path)]));
}
