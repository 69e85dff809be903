// The item in which each server keeps the lists that a namespace has had. ring/history.ts says what they are for.
import { parseServers, type Server } from '../../placement/servers.js';

/** One server list, as of the last time that a process took it up. */
export interface ListRecord {
  /** Higher than that of every list before it. An entry holds its writer's number in its item's flags. */
  number: number;
  /** When it was taken up, in Unix milliseconds. It serves only for the entries of releases that wrote no number. */
  since: number;
  servers: readonly Server[];
  /** The names of servers whose keys went to another machine of the same name. */
  away?: readonly string[];
}

const MOST_LISTS = 32;

/** The same in every process that has the list, although each may reach a server under another address. */
export function listIdOf({ servers, away }: Pick<ListRecord, 'servers' | 'away'>): string {
  return JSON.stringify([servers.map(({ name, weight }) => [name, weight]), away]);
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
  // What is forgotten becomes a list without servers, which leaves no older entry valid.
  return lists.length > MOST_LISTS ? [...lists.slice(0, MOST_LISTS), { ...lists[MOST_LISTS]!, servers: [] }] : lists;
}

/**
 * The text for the server of this name. A list of that server alone is marked, because it is one list whatever each
 * process calls the server, as when each reaches it through a proxy on its own machine.
 */
export function spellLists(records: readonly ListRecord[], name: string): string {
  const isHere = ({ servers }: ListRecord): true | undefined => (servers.length === 1 && servers[0]!.name === name) || undefined;
  return JSON.stringify(records.map((record) => ({ ...record, isHere: isHere(record) })));
}

/** Reads the text on the server of this name. Throws if it is damaged. */
export function parseLists(text: string | undefined, name: string): ListRecord[] {
  return (JSON.parse(text ?? '[]') as (ListRecord & { isHere?: true })[]).map(({ number, since, servers, away, isHere }) => {
    const isSound = Number.isInteger(number) && number > 0 && number < 2 ** 32 - 2 ** 20 && Number.isFinite(since);
    if (!isSound) throw new RangeError('This is not a list of servers.');
    const named = isHere ? [{ ...servers[0]!, name }] : servers;
    return { number, since, servers: named.length > 0 ? parseServers(named) : [], away: away?.map(String) };
  });
}
