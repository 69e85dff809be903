import { detached } from '../base/detached.js';
import { MemcachedError } from '../base/errors.js';
import { clearTimeout, setTimeout } from '../base/timers.js';

export interface HealthListener {
  /** Resolves with what keeps the server from answering, if anything. */
  probe(): Promise<MemcachedError | undefined>;
  onDown(outage: MemcachedError): void;
  onUp(): void;
}

const FIRST_BACKOFF = 50;
const LONGEST_BACKOFF = 500;

/**
 * Whether a server is worth calling. One timeout only raises a suspicion, which a probe settles.
 *
 *     up ── timeout ──▶ suspect ── probe fails ──▶ down
 *      ▲ └───────────── no connection ───────────▶  │
 *      └──────────────── probe answers ─────────────┘
 */
export class Health {
  /** While the server is down, the error that its calls fail with. */
  outage: MemcachedError | undefined;
  readonly #listener: HealthListener;
  #state: 'up' | 'suspect' | 'down' | 'stopped' = 'up';
  /** The latest probe, until it fails or any probe is answered. */
  #probing: Promise<unknown> | undefined;
  #isPaused = false;
  #backoff = FIRST_BACKOFF;
  #timer: NodeJS.Timeout | undefined;

  constructor(listener: HealthListener) {
    this.#listener = listener;
  }

  suspect(): void {
    if (this.#state !== 'up') return;
    this.#state = 'suspect';
    void this.#probe();
  }

  markDown(error: MemcachedError): void {
    if (this.#state === 'stopped') return;
    const wasDown = this.#state === 'down';
    this.#state = 'down';
    this.outage = asOutage(error);
    if (!wasDown) this.#backoff = FIRST_BACKOFF;
    if (!this.#probing) this.#planProbe();
    if (!wasDown) this.#listener.onDown(this.outage);
  }

  /**
   * Probes a server that is down without waiting for the backoff. A probe that is under way does not count: it may
   * have been lost in the outage, and would then only time out.
   */
  async probeNow(): Promise<void> {
    if (this.#state !== 'down') return;
    clearTimeout(this.#timer);
    await detached(() => this.#probe());
  }

  /** Plans no more probes until `resume`. */
  pause(): void {
    this.#isPaused = true;
    clearTimeout(this.#timer);
  }

  resume(): void {
    this.#isPaused = false;
    void this.probeNow();
  }

  /** Ends all probing, for good. */
  stop(): void {
    this.#state = 'stopped';
    clearTimeout(this.#timer);
  }

  #planProbe(): void {
    clearTimeout(this.#timer);
    if (this.#isPaused) return;
    // Without jitter, all the processes that saw the server fail would probe it at the same moments.
    this.#timer = setTimeout(() => void this.#probe(), this.#backoff * (0.5 + Math.random() / 2)).unref();
    this.#backoff = Math.min(2 * this.#backoff, LONGEST_BACKOFF);
  }

  async #probe(): Promise<void> {
    const probing = this.#listener.probe();
    this.#probing = probing;
    const error = await probing;
    // The failure of a probe that another has overtaken is old news.
    if (this.#state === 'stopped' || (error && this.#probing !== probing)) return;
    this.#probing = undefined;
    if (error) return this.markDown(error);
    clearTimeout(this.#timer);
    const wasDown = this.#state === 'down';
    this.#state = 'up';
    this.outage = undefined;
    if (wasDown) this.#listener.onUp();
  }
}

/** Calls to a down server fail at once, so their code must not be `TIMEOUT` even if a timeout brought it down. */
function asOutage(error: MemcachedError): MemcachedError {
  if (error.code === 'NODE_UNAVAILABLE' || error.code === 'AUTH') return error;
  const { server, message } = error;
  const why = message.replace(`${server}: `, '');
  return new MemcachedError('NODE_UNAVAILABLE', `The server is marked down. ${why}`, { server, cause: error });
}
