import { randomInt } from 'node:crypto';

/** The stretch of time in which a counter counts, as its item on the server describes it. */
export interface Window {
  id: string;
  /** `Infinity` for a window that never ends. */
  endsAt: number;
  /** The limit was passed, and nothing is counted until the window ends. */
  isBlocked: boolean;
  /** When `endsAt` was set, and by whose clock. Version 0.2.0 writes neither. */
  setAt: number;
  clock: string | undefined;
}

const BLOCKED = 'blocked';
/** memcached keeps an item for up to this long after its TTL. */
const LONGEST_OVERSTAY = 2000;

/** Version 0.2.0 reads the first three words. */
export function formatWindow({ id, endsAt, isBlocked, setAt, clock }: Window): string {
  return [id, endsAt, isBlocked ? BLOCKED : 'open', setAt, clock].join(' ');
}

export function parseWindow(text: string): Window {
  const [id = '', endsAt, state, setAt, clock] = text.split(' ');
  return { id, endsAt: Number(endsAt) || 0, isBlocked: state === BLOCKED, setAt: Number(setAt) || 0, clock };
}

export function randomId(): string {
  return randomInt(2 ** 48 - 1).toString(36);
}

/**
 * This process's clock, as far as it can be trusted with windows that other processes have written. If each went by
 * its own, one that runs ahead would take all of their windows for ended, and start the count again and again.
 */
export class WindowClock {
  readonly #id = randomId();

  /**
   * 0 once the window has ended. A time before the window was set, or long after its item should have expired, shows
   * that the clocks disagree. Such a window lasts until a clock that does agree ends it, or the server drops its item.
   */
  timeLeft({ endsAt, setAt, clock }: Window): number {
    const now = Date.now();
    const isForeign = clock !== undefined && clock !== this.#id;
    const isSkewed = now < setAt || (isForeign && now > endsAt + LONGEST_OVERSTAY);
    return Math.max(0, endsAt - (isSkewed ? setAt : now));
  }

  /** The window with a new end. Its time never goes back, so a clock that runs behind cannot cut it short. */
  endIn(length: number, window: Pick<Window, 'id' | 'isBlocked' | 'setAt'>): Window {
    const setAt = Math.max(Date.now(), window.setAt);
    return { ...window, endsAt: setAt + length, setAt, clock: this.#id };
  }
}
