import type { CasToken } from '../../protocol/call.js';
import { Command, type ItemReader, type Request, Retrieval } from '../../protocol/call.js';
import type { CallBatch } from '../../protocol/call-batch.js';
import { readBytes } from '../../protocol/item-readers.js';
import type { Node } from '../../transport/node.js';

/** An item as the server has it. */
export class RawItem {
  readonly bytes: Buffer;
  /** `undefined` after a plain `get`, and `NO_CAS` from a server that runs with `-C`. */
  readonly cas: CasToken | undefined;

  constructor(bytes: Buffer, cas: CasToken | undefined) {
    this.bytes = bytes;
    this.cas = cas;
  }
}

/** How a command travels. */
export interface Route {
  batch: CallBatch | undefined;
  /** The connection of the pool to take, for a command that must keep its order with those on another key. */
  lane?: number;
}

export const NO_CAS = 0;
export const ALONE: Route = { batch: undefined };

const readRawItem: ItemReader<RawItem> = (bytes, start, end, header) =>
  new RawItem(readBytes(bytes, start, end, header), header.cas);

export function fetchItem(node: Node, verb: 'get' | 'gets', key: string, route: Route): Promise<RawItem | undefined> {
  return new Promise((resolve, reject) => submit(node, new Retrieval(verb, key, readRawItem, resolve, reject), route));
}

export function send<T>(node: Node, request: Request<T>, route: Route): Promise<T> {
  return new Promise((resolve, reject) => submit(node, new Command(request, resolve, reject), route));
}

export function submit<T>(node: Node, call: Retrieval<T> | Command<T>, { batch, lane }: Route): void {
  call.batch = batch;
  call.lane = lane;
  node.submit(call);
}
