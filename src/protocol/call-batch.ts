const BULK_KEYS = 1000;
const BULK_BYTES = 4 * 1024 * 1024;

/**
 * What the calls of one `getMany`, `setMany` or the like share. None of them is refused for `maxPending`.
 *
 * Bulk work may take far longer than `timeout` on a healthy server, so its answers give the waiting calls their time
 * anew. Small batches must not do that: a steady stream of them would let a slow server's queue grow without end.
 */
export class CallBatch {
  /** Sent and received so far. The size of a read shows only in its replies. */
  bytes = 0;
  readonly #keys: number;

  constructor(keys: number) {
    this.#keys = keys;
  }

  get isBulk(): boolean {
    return this.#keys > BULK_KEYS || this.bytes > BULK_BYTES;
  }
}
