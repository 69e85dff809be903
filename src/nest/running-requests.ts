import type { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';
import { performance } from 'node:perf_hooks';
import { sleep } from '../base/timers.js';

const POLL_INTERVAL = 10;

/**
 * The requests whose handlers have not answered yet. A closing HTTP server waits for connections and not for handlers,
 * so it does not wait for a handler whose client has gone.
 */
export class RunningRequests {
  readonly #connected = new Set<ServerResponse>();
  /** These give no event when they are answered. They are held weakly, since a handler may never answer. */
  readonly #abandoned = new Set<WeakRef<ServerResponse>>();
  readonly #forgetter = new FinalizationRegistry<WeakRef<ServerResponse>>((gone) => this.#abandoned.delete(gone));

  watch(server: EventEmitter): void {
    server.on('request', (_request: unknown, response: ServerResponse) => {
      this.#connected.add(response);
      response.on('close', () => this.#onClose(response));
    });
  }

  /** Waits for the handlers, and gives the number that are still running after `limit` milliseconds. */
  async drain(limit: number): Promise<number> {
    const end = performance.now() + limit;
    while (this.#count() > 0 && performance.now() < end) await sleep(POLL_INTERVAL);
    return this.#count();
  }

  #onClose(response: ServerResponse): void {
    this.#connected.delete(response);
    if (!isUnanswered(response)) return;
    const reference = new WeakRef(response);
    this.#abandoned.add(reference);
    this.#forgetter.register(response, reference);
  }

  /** A server may finish closing before its last responses have told of their own close. */
  #count(): number {
    return [...this.#connected, ...Array.from(this.#abandoned, (each) => each.deref())].filter(isUnanswered).length;
  }
}

/** A stream, such as one of server-sent events, has sent its head, and may never end. */
function isUnanswered(response: ServerResponse | undefined): boolean {
  return response !== undefined && !response.headersSent && !response.writableEnded;
}
