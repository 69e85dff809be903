// The item in which each server keeps the lists that a namespace has had. ring/history.ts says what they are for.
import { hash } from 'node:crypto';
import type { Ring } from '../../placement/ring.js';
import { parseServers, type Server } from '../../placement/servers.js';

export interface ServerList {
  servers: readonly Server[];
  /** Tells apart placements of the same servers: see `sampleOf`. */
  sample?: string;
  /** The length of the warm window with which it was taken up. */
  warmFor?: number;
  /** The names of servers whose keys went to another machine of the same name. */
  away?: readonly string[];
}

/** A list, as of the last time that a process took it up. */
export interface ListRecord extends ServerList {
  /** Higher than that of every list before it. An entry holds its writer's number in its item's flags. */
  number: number;
  /** When it was taken up, in Unix milliseconds. It serves only for the entries of releases that wrote no number. */
  since: number;
}

const SAMPLED_KEYS = 256;
const MOST_LISTS = 32;

/** A hash of where a ring puts some keys. Under some placements, it depends on the order of the servers. */
export function sampleOf(ring: Ring): string | undefined {
  if (ring.servers.length < 2) return undefined;
  const owners = Array.from({ length: SAMPLED_KEYS }, (_, key) => ring.locate(`sample:${key}`).name);
  return hash('sha256', JSON.stringify(owners), 'base64url').slice(0, 8);
}

/** The same in every process that has the list, although each may reach a server under another address. */
export function listIdOf({ servers, sample, away }: ServerList): string {
  return JSON.stringify([servers.map(({ name, weight }) => `${name}*${weight}`).sort(), sample, away]);
}

/** A summary by which two copies of a record can be compared. */
export function numbersOf(records: readonly ListRecord[]): string {
  return records.map(({ number }) => number).join();
}

/** The upper bound leaves room for a million more lists in the 32 bits of an item's flags. */
export function isListNumber(number: number): boolean {
  return Number.isInteger(number) && number > 0 && number < 2 ** 32 - 2 ** 20;
}

/** Newest first: the newest list, and then one record for each distinct list before it. */
export function mergeLists(records: readonly ListRecord[]): ListRecord[] {
  const sorted = records.map((record) => ({ id: listIdOf(record), record }));
  sorted.sort((one, other) => other.record.number - one.record.number || (one.id < other.id ? -1 : 1));
  const merged = new Map<string, ListRecord>();
  let isNewest = true;
  for (const { id, record } of sorted) {
    // Processes that take up one list at the same moment may give it different numbers.
    isNewest &&= id === sorted[0]!.id;
    const slot = isNewest ? 'newest' : id;
    if (!merged.has(slot)) merged.set(slot, record);
  }
  const lists = [...merged.values()];
  // The lists that no longer fit are replaced by one without servers. No key has an owner under that one, so entries
  // from that time are misses.
  return lists.length > MOST_LISTS
    ? [...lists.slice(0, MOST_LISTS), { number: lists[MOST_LISTS]!.number, since: 0, servers: [] }]
    : lists;
}

/**
 * The text for the server of this name. A list of that server alone is marked, because it is one list whatever each
 * process calls the server, as when each reaches it through a proxy on its own machine.
 */
export function spellLists(records: readonly ListRecord[], name: string): string {
  const isHere = ({ servers }: ListRecord): true | undefined =>
    (servers.length === 1 && servers[0]!.name === name) || undefined;
  return JSON.stringify(records.map((record) => ({ ...record, isHere: isHere(record) })));
}

/** Reads the text on the server of this name. Throws if it is damaged. */
export function parseLists(text: string | undefined, name: string): ListRecord[] {
  return (JSON.parse(text ?? '[]') as (ListRecord & { isHere?: true })[]).map(
    ({ isHere, servers, away, ...record }) => {
      if (!isListNumber(record.number) || !Number.isFinite(record.since)) throw new RangeError('This is not a list.');
      const named = isHere ? [{ ...servers[0]!, name }] : servers;
      return {
        ...record,
        servers: named.length > 0 ? parseServers(named) : [],
        away: away?.map((each) => (isHere ? name : String(each))),
      };
    },
  );
}
