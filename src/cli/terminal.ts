// Keys, values and the replies of servers are other people's text. All output passes here, so that it stays text.
import { EXIT } from './command.js';

/** What a terminal acts on, or what reorders a line, apart from the line feed. A lone surrogate would be lost. */
const CONTROL = /(?!\n)[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}\p{Surrogate}]/gu;
const NEEDS_QUOTES = /^$|^["\s]|\s$|\n/;
const ERASE_LINE = '\r\x1b[K';
const PROGRESS_EVERY = 250;

/** Writes text with its control characters as `\uXXXX`, which leaves JSON as valid as it was. Waits for a slow reader. */
export function print(stream: NodeJS.WriteStream, text: string): Promise<void> {
  const safe = text.replace(CONTROL, (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, '0')}`);
  if (!stream.listeners('error').includes(onOutputError)) stream.on('error', onOutputError);
  return new Promise((resolve) => stream.write(safe, (error) => error || resolve()));
}

/** A reader such as `head` closes the pipe once it has seen enough. That is no failure. */
function onOutputError(error: NodeJS.ErrnoException): void {
  if (error.code === 'EPIPE') process.exit();
  console.error(`memcached-ring: Cannot write the output: ${error.message}`);
  process.exit(EXIT.no);
}

/** A name as it is, or as a JSON string if it could be mistaken for another. */
export function quote(name: string): string {
  return NEEDS_QUOTES.test(name) || name.search(CONTROL) >= 0 ? JSON.stringify(name) : name;
}

/** A line on standard error that says how far a long task has come. It shows only on a terminal. */
export class ProgressLine {
  readonly #timer: NodeJS.Timeout | undefined;
  #isShown = false;

  constructor(describe: () => string) {
    const { stderr } = process;
    if (!stderr.isTTY || process.env.TERM === 'dumb') return;
    this.#timer = setInterval(() => {
      // A line that wraps could not be erased.
      stderr.write(ERASE_LINE + describe().slice(0, (stderr.columns || 80) - 1));
      this.#isShown = true;
    }, PROGRESS_EVERY);
  }

  /** Makes way for other output. The line comes back by itself. */
  erase(): void {
    if (this.#isShown) process.stderr.write(ERASE_LINE);
    this.#isShown = false;
  }

  end(): void {
    clearInterval(this.#timer);
    this.erase();
  }
}
