import type { Previous } from '../../client/cluster.js';
import type { Layout } from '../../client/layout.js';
import type { Node } from '../../transport/node.js';
import type { Router } from '../entries/router.js';
import type { Keyspace } from '../format/keyspace.js';
import { markCold } from './cold-marks.js';
import type { History } from './history.js';

const MOST_NAMESPACES = 1000;
const MOST_DEPARTURES = 10_000;

/** Follows changes of the server list, so that none of them brings an old value back. */
export class Resizer {
  readonly #router: Router;
  readonly #history: History;
  /** The stamp keys of the namespaces that were opened last. */
  readonly #namespaces = new Set<string>();
  /** The addresses of servers that were removed. */
  readonly #departed = new Set<string>();
  #cooling: Promise<unknown> | undefined;

  constructor(router: Router, history: History) {
    this.#router = router;
    this.#history = history;
    this.#follow('on');
  }

  /** Comes before every change. Returns a promise if the change must wait for it, or must fail. */
  beforeChange(): Promise<unknown> | undefined {
    return this.#router.cluster.prepare() ?? this.#cooling;
  }

  /** Notes that a namespace is in use. */
  enrol(space: Keyspace): void {
    addBounded(this.#namespaces, space.stampKey, MOST_NAMESPACES);
  }

  close(): void {
    this.#follow('off');
  }

  #follow(method: 'on' | 'off'): void {
    const { cluster } = this.#router;
    cluster[method]('cooled', this.#onCooled);
    cluster[method]('resized', this.#onResized);
    cluster[method]('joined', this.#onJoined);
    cluster[method]('left', this.#onLeft);
  }

  readonly #onCooled = (previous: Previous): void => {
    const { servers } = this.#router;
    const marks = Array.from(this.#namespaces, (stampKey) => markCold(servers, stampKey, previous));
    const cooling = Promise.all([this.#cooling, ...marks]).then(() => {
      if (this.#cooling === cooling) this.#cooling = undefined;
    });
    this.#cooling = cooling;
  };

  readonly #onResized = (before: Layout): void => this.#history.leave(before.ring);

  /**
   * A server that rejoins may hold entries that were changed while it was away. History hides them from this
   * process. Deleting the server's stamps hides them from new processes too.
   */
  readonly #onJoined = (node: Node): void => {
    if (!this.#departed.delete(node.address)) return;
    const server = this.#router.stateOf(node);
    for (const stampKey of this.#namespaces) server.missed(stampKey, stampKey);
    void server.catchUp();
  };

  readonly #onLeft = (node: Node): void => addBounded(this.#departed, node.address, MOST_DEPARTURES);
}

/** Adds a member as the newest, and drops the oldest if there are then too many. */
function addBounded(set: Set<string>, member: string, most: number): void {
  set.delete(member);
  if (set.add(member).size > most) set.delete(set.values().next().value!);
}
