/** What went wrong. Codes are stable across releases; messages are not. */
export type ErrorCode =
  | 'INVALID_KEY'
  | 'VALUE_TOO_LARGE'
  | 'INVALID_ARGUMENT'
  | 'TIMEOUT'
  | 'NODE_UNAVAILABLE'
  | 'OVERLOADED'
  | 'PROTOCOL'
  | 'SERVER'
  | 'AUTH'
  | 'CODEC'
  | 'CLOSED'
  | 'LOAD_FAILED'
  | 'LOAD_TIMEOUT';

// A registered symbol, so that the ESM and CommonJS builds recognise each other's errors.
const BRAND = Symbol.for('memcached-ring.error');

/** Every error of this library. It never holds a password or a cached value. */
export class MemcachedError extends Error {
  override readonly name: string = 'MemcachedError';
  readonly code: ErrorCode;
  /** The address of the server concerned, if there is one. */
  readonly server: string | undefined;

  constructor(code: ErrorCode, message: string, details: { server?: string; cause?: unknown } = {}) {
    super(details.server ? `${details.server}: ${message}` : message, details);
    this.code = code;
    this.server = details.server;
  }

  static {
    Object.defineProperty(MemcachedError.prototype, BRAND, { value: true });
    Object.defineProperty(MemcachedError, Symbol.hasInstance, {
      value: (candidate: unknown): boolean => typeof candidate === 'object' && candidate !== null && BRAND in candidate,
    });
  }
}

const LONGEST_QUOTE = 80;

/** Shows a caller's input on one short line. Objects are only named, since they may hold secrets. */
export function show(input: unknown): string {
  if (typeof input === 'string') {
    if (hasCredentials(input)) return 'an address with credentials';
    return JSON.stringify(input.length > LONGEST_QUOTE ? `${input.slice(0, LONGEST_QUOTE)}…` : input);
  }
  if (typeof input === 'function') return 'a function';
  if (typeof input === 'object' && input !== null) return Array.isArray(input) ? 'an array' : 'an object';
  return String(input);
}

/** As in `memcached://user:password@host` or `user:password@host:11211`. A key such as `user:ada@example.com` has neither. */
function hasCredentials(text: string): boolean {
  const lastAt = text.lastIndexOf('@');
  const before = text.slice(0, Math.max(0, lastAt));
  return before.includes('://') || (before.includes(':') && /:\d+$/.test(text.slice(lastAt)));
}

/** The error for an argument or option that is not what it must be. */
export function invalid(name: string, expected: string, actual: unknown): MemcachedError {
  return new MemcachedError('INVALID_ARGUMENT', `${name} must be ${expected}, but is ${show(actual)}.`);
}

/** The message of anything thrown. */
export function messageOf(thrown: unknown): string {
  return (thrown as Partial<Error> | undefined)?.message ?? String(thrown);
}
