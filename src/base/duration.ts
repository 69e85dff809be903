import { invalid } from './errors.js';

/** Milliseconds, or a number with a unit: `'250ms'`, `'30s'`, `'5m'`, `'2h'`, `'60d'`, `'1w'`, `'1y'`. */
export type Duration = number | string;

const DAY = 86_400_000;
const UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: DAY, w: 7 * DAY, y: 365 * DAY };
const TEXT = /^(-?\d+(?:\.\d+)?) ?(ms|[smhdwy])$/;
/** Node fires a longer timer at once. */
const LONGEST_TIMER = 2 ** 31 - 1;

/** A program uses few spellings, and passes them on every call. */
const parsed = new Map<string, number>();
const MOST_PARSED = 100;

/** `NaN` for text that is no duration. */
function parse(text: string): number {
  let milliseconds = parsed.get(text);
  if (milliseconds === undefined) {
    const match = TEXT.exec(text);
    if (!match) return Number.NaN;
    milliseconds = Number(match[1]) * UNITS[match[2]!]!;
    if (parsed.size < MOST_PARSED) parsed.set(text, milliseconds);
  }
  return milliseconds;
}

/** Converts to whole milliseconds, away from zero, because 0 means "no expiry". */
export function toMilliseconds(duration: unknown, name: string): number {
  const exact = typeof duration === 'string' ? parse(duration) : duration;
  if (typeof exact !== 'number' || !Number.isFinite(exact)) {
    throw invalid(name, "a finite number of milliseconds, or text with a unit such as '30s', '5m' or '60d'", duration);
  }
  return exact < 0 ? Math.floor(exact) : Math.ceil(exact);
}

/** Converts a length of time, which cannot be negative. */
export function toSpan(duration: unknown, name: string): number {
  const milliseconds = toMilliseconds(duration, name);
  if (milliseconds < 0) throw invalid(name, 'zero or more', duration);
  return milliseconds;
}

/** Converts a time that a timer will wait for. */
export function toDelay(duration: unknown, name: string): number {
  const milliseconds = toMilliseconds(duration, name);
  if (milliseconds < 1 || milliseconds > LONGEST_TIMER) throw invalid(name, 'between 1 ms and 24 days', duration);
  return milliseconds;
}
