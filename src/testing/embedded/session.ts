import type { Socket } from 'node:net';
import type { Commands, Reply, Upload } from './commands.js';

const CRLF = Buffer.from('\r\n');
/** Room for a `get` of thousands of keys. */
const MAX_LINE_BYTES = 16 * 1024 * 1024;

/** One client's socket: cuts its bytes into commands and their data, and writes the replies. */
export class Session {
  readonly #socket: Socket;
  readonly #commands: Commands;
  #unread: Buffer[] = [];
  #unreadBytes = 0;
  #upload: Upload | undefined;
  /** How much of a refused value is still to be thrown away. */
  #skip = 0;

  constructor(socket: Socket, commands: Commands) {
    this.#socket = socket;
    this.#commands = commands;
  }

  receive(chunk: Buffer): void {
    this.#unread.push(chunk);
    this.#unreadBytes += chunk.length;
    if (this.#upload && this.#unreadBytes < this.#upload.bytes + CRLF.length) return;
    const bytes = Buffer.concat(this.#unread);
    let at = 0;
    this.#socket.cork();
    for (let next = this.#step(bytes, at); next > at && this.#socket.writable; next = this.#step(bytes, at)) at = next;
    this.#socket.uncork();
    this.#unread = [bytes.subarray(at)];
    this.#unreadBytes = bytes.length - at;
    if (!this.#upload && this.#unreadBytes > MAX_LINE_BYTES) this.#socket.destroy();
  }

  /** Handles what starts at `at`, and returns where that ends: at `at` itself if it is not all here. */
  #step(bytes: Buffer, at: number): number {
    if (this.#skip > 0) {
      const skipped = Math.min(this.#skip, bytes.length - at);
      this.#skip -= skipped;
      return at + skipped;
    }
    return this.#upload ? this.#takeData(this.#upload, bytes, at) : this.#takeLine(bytes, at);
  }

  #takeData(upload: Upload, bytes: Buffer, at: number): number {
    const end = at + upload.bytes;
    if (end + CRLF.length > bytes.length) return at;
    const isWhole = bytes.subarray(end, end + CRLF.length).equals(CRLF);
    this.#upload = undefined;
    this.#send(upload.finish(isWhole ? Buffer.from(bytes.subarray(at, end)) : undefined));
    return end + CRLF.length;
  }

  #takeLine(bytes: Buffer, at: number): number {
    const end = bytes.indexOf('\n', at);
    if (end < 0) return at;
    const line = bytes.toString('latin1', at, end).replace(/\r$/, '');
    if (/^ *quit(?: |$)/.test(line)) {
      this.#socket.end();
      return end + 1;
    }
    const outcome = this.#commands.run(line);
    if (Array.isArray(outcome)) {
      this.#send(outcome);
    } else if (outcome.refusal) {
      this.#send(outcome.refusal);
      this.#skip = outcome.bytes + CRLF.length;
    } else {
      this.#upload = outcome;
    }
    return end + 1;
  }

  #send(reply: Reply): void {
    if (reply.length === 0) return;
    const parts = reply.flatMap((line) => [typeof line === 'string' ? Buffer.from(line, 'latin1') : line, CRLF]);
    this.#socket.write(Buffer.concat(parts));
  }
}
