import { isUtf8 } from 'node:buffer';
import { MemcachedError, messageOf } from '../base/errors.js';

const LINE_END = /\r\n|[\r\n]/;

/** The distinct keys of a file with one on each line, as `toServerKey` maps them. */
export function readKeyFile(bytes: Buffer, path: string, toServerKey: (key: string) => string): string[] {
  const keys = new Set<string>();
  for (const [at, line] of decode(bytes, path).split(LINE_END).entries()) {
    try {
      // This also drops a byte-order mark.
      if (line.trim() !== '') keys.add(toServerKey(line.trim()));
    } catch (cause) {
      const message = `${path}, line ${at + 1}: ${messageOf(cause)} For a store's keys, add --namespace or --store.`;
      throw new MemcachedError('INVALID_KEY', message, { cause });
    }
  }
  if (keys.size === 0) throw new MemcachedError('INVALID_ARGUMENT', `${path} holds no keys. Put one on each line.`);
  return [...keys];
}

/** UTF-8 or UTF-16. A legacy code page cannot be told from another, so it is refused. */
function decode(bytes: Buffer, path: string): string {
  const mark = bytes.subarray(0, 2).toString('hex');
  // No key holds a NUL, but the other half of an ASCII character in UTF-16 is one.
  const nul = bytes.indexOf(0);
  if (mark === 'fffe' || mark === 'feff' || nul >= 0) {
    const isBigEndian = mark === 'feff' || (mark !== 'fffe' && nul % 2 === 0);
    const text = bytes.length % 2 === 0 && (isBigEndian ? Buffer.from(bytes).swap16() : bytes).toString('utf16le');
    if (text && !text.includes('\0')) return text;
    throw new MemcachedError('INVALID_ARGUMENT', `${path} is neither UTF-8 nor UTF-16 text. Save it as UTF-8.`);
  }
  if (isUtf8(bytes)) return bytes.toString();
  const line = bytes
    .toString('latin1')
    .split(LINE_END)
    .findIndex((text) => !isUtf8(Buffer.from(text, 'latin1')));
  throw new MemcachedError('INVALID_ARGUMENT', `${path}, line ${line + 1}: this is not UTF-8. Save the file as UTF-8.`);
}
