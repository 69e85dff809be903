import type { Call } from './call.js';

/** ElastiCache Serverless caps a `get` at 16 KB. */
const MAX_GET_BYTES = 8192;
/** Joining large text values could exceed V8's longest string, so beyond this size they are copied into a buffer. */
const MAX_JOINED_BYTES = 1024 * 1024;

/** Calls as the wire has them. */
export interface Batch {
  data: string | Buffer;
  /** How many calls each command stands for, in order. */
  spans: number[];
}

/** Encodes calls for one write. With `mergeReads`, neighbouring reads become one multi-get. */
export function encode(calls: readonly Call[], mergeReads: boolean): Batch {
  const spans: number[] = [];
  const parts: (string | Uint8Array)[] = [];
  let text = '';
  for (let at = 0; at < calls.length; ) {
    const call = calls[at]!;
    const first = at;
    if (call.kind === 'retrieval') {
      const words: string[] = [call.verb];
      const goesAlone = !mergeReads || call.verb === 'config get';
      for (let bytes = 0; bytes < MAX_GET_BYTES; at++) {
        const next = calls[at];
        if (next?.kind !== 'retrieval' || (goesAlone && at > first)) break;
        // `gets` answers a plain `get` too.
        if (next.verb === 'gets') words[0] = 'gets';
        words.push(next.key);
        bytes += next.bytes + 1;
      }
      text += words.join(' ');
    } else {
      at++;
      const { line, payload } = call.request;
      text += payload ? `${line}\r\n` : line;
      if (typeof payload?.data === 'string' && text.length + payload.bytes < MAX_JOINED_BYTES) {
        text += payload.data;
      } else if (payload) {
        parts.push(text, payload.data);
        text = '';
      }
    }
    text += '\r\n';
    spans.push(at - first);
  }
  return { data: parts.length === 0 ? text : join([...parts, text]), spans };
}

function join(parts: readonly (string | Uint8Array)[]): Buffer {
  const joined = Buffer.allocUnsafe(parts.reduce((sum, part) => sum + Buffer.byteLength(part), 0));
  let filled = 0;
  for (const part of parts) {
    if (typeof part === 'string') {
      filled += joined.write(part, filled);
    } else {
      joined.set(part, filled);
      filled += part.byteLength;
    }
  }
  return joined;
}
