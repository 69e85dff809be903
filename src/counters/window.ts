import { randomInt } from 'node:crypto';

/**
 * The stretch of time in which a counter counts. Its item on the server reads `ID ENDS_AT` or `ID ENDS_AT blocked`,
 * which all versions share.
 */
export interface Window {
  /** `CLOCK_BEGAN_RANDOM`: whose clock began the window, and when. That of version 0.2.0 is only random. */
  id: string;
  /** `Infinity` for a window that never ends. */
  endsAt: number;
  /** The limit was passed, and nothing is counted until the window ends. */
  isBlocked: boolean;
}

const BLOCKED = 'blocked';
const NEVER = Number.MAX_SAFE_INTEGER;
/** memcached keeps an item for up to this long after its TTL. */
const LONGEST_OVERSTAY = 2000;

export function formatWindow({ id, endsAt, isBlocked }: Window): string {
  return `${id} ${Math.min(endsAt, NEVER)}${isBlocked ? ` ${BLOCKED}` : ''}`;
}

export function parseWindow(text: string): Window {
  const [id = '', end, state] = text.split(' ');
  const endsAt = Number(end) || 0;
  return { id, endsAt: endsAt < NEVER ? endsAt : Infinity, isBlocked: state === BLOCKED };
}

/** The time, but never before the window began, so that a clock that runs behind cannot cut short what follows it. */
export function nowIn(window: Window): number {
  return Math.max(Date.now(), beginningOf(window) ?? 0);
}

/**
 * This process's clock, as far as it can be trusted with windows that other processes have begun. If each went by its
 * own, one that runs ahead would take all of their windows for ended, and start the count again and again.
 */
export class WindowClock {
  readonly #mark = `${randomWord()}_`;

  newId(beginning: number): string {
    return `${this.#mark}${beginning.toString(36)}_${randomWord()}`;
  }

  /**
   * 0 once the window has ended. A time before the window began, or long after its item should have expired, shows that
   * the clocks disagree. Such a window lasts until a clock that does agree ends it, or the server drops its item.
   */
  timeLeft(window: Window): number {
    const now = Date.now();
    const beginning = beginningOf(window) ?? now;
    const isAhead = !window.id.startsWith(this.#mark) && now > window.endsAt + LONGEST_OVERSTAY;
    return Math.max(0, window.endsAt - (isAhead || now < beginning ? beginning : now));
  }
}

function beginningOf({ id }: Window): number | undefined {
  return Number.parseInt(id.split('_')[1] ?? '', 36) || undefined;
}

function randomWord(): string {
  return randomInt(2 ** 48 - 1).toString(36);
}
