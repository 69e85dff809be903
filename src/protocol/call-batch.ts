const BULK_KEYS = 1000;
const BULK_BYTES = 4 * 1024 * 1024;

/**
 * What the calls of one `getMany`, `setMany` or the like share. None of them is refused for `maxPending`.
 *
 * A queue that grows behind small batches shows that a server cannot keep up. One that grows behind bulk work does not,
 * since that may take far longer than `timeout` on a healthy server.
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
