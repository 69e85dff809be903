import type { Node } from '../../transport/node.js';
import type { Router } from '../entries/router.js';
import { STAND_IN_STAMP } from '../format/keyspace.js';
import { Journal } from './journal.js';

/** Follows servers as they go down and come back, and sees to it that each forgets what it must. */
export class Recovery {
  /** Changes made before discovery had found any server. Once it has, every server is taken to have missed them. */
  readonly unplaced: Journal = new Journal(async (key, cover) => {
    for (const server of this.#router.servers) server.missed(key, cover);
  });
  readonly #router: Router;

  constructor(router: Router) {
    this.#router = router;
    this.#follow('on');
  }

  async close(): Promise<void> {
    this.#follow('off');
    await Promise.all(this.#router.servers.map((server) => server.dismiss()));
  }

  #follow(method: 'on' | 'off'): void {
    const { cluster } = this.#router;
    cluster[method]('down', this.#dropStandInEntries);
    cluster[method]('resized', this.#dropStandInEntries);
    cluster[method]('up', this.#onUp);
    cluster[method]('found', this.#onFound);
    cluster[method]('left', this.#onLeft);
  }

  /** When keys move again, later writes go to another server, so what a stand-in holds would go out of date. */
  readonly #dropStandInEntries = (): void => {
    if (!this.#router.cluster.settings.rehash) return;
    for (const server of this.#router.servers) server.missed(STAND_IN_STAMP, STAND_IN_STAMP);
  };

  readonly #onUp = (node: Node): void => {
    this.#dropStandInEntries();
    void this.#router.stateOf(node).catchUp();
  };

  readonly #onFound = (): void => void this.unplaced.replay();

  readonly #onLeft = (node: Node): void => void this.#router.stateOf(node).dismiss();
}
