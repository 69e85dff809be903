import { hash } from 'node:crypto';
import type { Ring } from '../placement/ring.js';
import type { Server } from '../placement/servers.js';
import type { Node } from '../transport/node.js';

/** One server list: its ring, and the node behind each of its servers. */
export class Membership {
  readonly ring: Ring;
  readonly nodes: readonly Node[];
  /** The same in every process that has these servers. */
  readonly fingerprint: string;
  readonly #nodeOf: Map<Server, Node>;

  constructor(ring: Ring, nodeFor: (server: Server) => Node) {
    this.ring = ring;
    this.#nodeOf = new Map(ring.servers.map((server) => [server, nodeFor(server)]));
    this.nodes = [...this.#nodeOf.values()];
    this.fingerprint = fingerprintOf(ring.servers);
  }

  ownerOf(key: string): Node {
    return this.nodes.length === 1 ? this.nodes[0]! : this.#nodeOf.get(this.ring.locate(key))!;
  }

  /** The node that the placement's failover rule picks, or the owner if it finds none. */
  liveNodeFor(key: string): Node {
    const server = this.ring.locate(key, (candidate) => this.#nodeOf.get(candidate)!.isUp);
    return server ? this.#nodeOf.get(server)! : this.ownerOf(key);
  }
}

export function fingerprintOf(servers: readonly Server[]): string {
  const members = servers.map(({ name, weight }) => `${name}*${weight}`);
  return hash('sha256', members.sort().join(), 'base64url').slice(0, 12);
}
