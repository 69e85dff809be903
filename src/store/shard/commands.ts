import type { CasToken } from '../../protocol/call.js';
import { Command, type ItemReader, type Payload, type Request, Retrieval } from '../../protocol/call.js';
import { CallBatch } from '../../protocol/call-batch.js';
import { readBytes } from '../../protocol/item-readers.js';
import { compareAndSwap, payloadOf, storage } from '../../protocol/requests.js';
import type { Node } from '../../transport/node.js';

/** An item as the server has it. */
export class RawItem {
  readonly bytes: Buffer;
  /** `undefined` after a plain `get`, and `NO_CAS` from a server that runs with `-C`. */
  readonly cas: CasToken | undefined;
  readonly flags: number;

  constructor(bytes: Buffer, cas: CasToken | undefined, flags: number) {
    this.flags = flags;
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
const REWRITE_ATTEMPTS = 4;

const readRawItem: ItemReader<RawItem> = (bytes, start, end, header) =>
  new RawItem(readBytes(bytes, start, end, header), header.cas, header.flags);

export function fetchItem(node: Node, verb: 'get' | 'gets', key: string, route: Route): Promise<RawItem | undefined> {
  return new Promise((resolve, reject) => submit(node, new Retrieval(verb, key, readRawItem, resolve, reject), route));
}

export function send<T>(node: Node, request: Request<T>, route: Route): Promise<T> {
  return new Promise((resolve, reject) => submit(node, new Command(request, resolve, reject), route));
}

/** For the store's own bookkeeping. It goes as a batch, so that it is not refused for `maxPending`. */
export function unrefused(): Route {
  return { batch: new CallBatch(1) };
}

/** Stores an item in place of what an earlier read found, which may have been nothing, unless that has changed. */
export function replacement(key: string, payload: Payload, ttl: number, over: RawItem | undefined): Request<boolean> {
  // A server without CAS refuses every `cas`. There, a change between the read and this write goes unseen.
  return over?.cas ? compareAndSwap(key, payload, ttl, over.cas) : storage(over ? 'replace' : 'add', key, payload, ttl);
}

/**
 * Changes an item of text, and tells whether that worked. Other writers may keep getting in the way.
 * `change` gives `undefined` to leave the item as it is.
 */
export async function rewrite(
  node: Node,
  key: string,
  change: (text: string | undefined) => { text: string; ttl: number } | undefined,
): Promise<boolean> {
  for (let attempt = 0; attempt < REWRITE_ATTEMPTS; attempt++) {
    const item = await fetchItem(node, 'gets', key, unrefused());
    const changed = change(item?.bytes.toString());
    if (!changed || (await send(node, replacement(key, payloadOf(changed.text), changed.ttl, item), unrefused())))
      return true;
  }
  return false;
}

export function submit<T>(node: Node, call: Retrieval<T> | Command<T>, { batch, lane }: Route): void {
  call.batch = batch;
  call.lane = lane;
  node.submit(call);
}
