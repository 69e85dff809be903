// An entry's dependencies are stamps too, after its own. Each group of them has a heading that names its server.
// A heading has the form of a stamp that no server has, so a release that knows no dependencies takes the entry for a miss.
import { hash } from 'node:crypto';
import type { EntryStamp } from './entry.js';

/** Stamps that were read on one server, under one server list. */
export interface StampGroup {
  /** Empty for the server of a ring of one, which each process may call by another name. */
  serverId: string;
  listsKey: string;
  listNumber: number;
  stamps: EntryStamp[];
}

export const NO_DEPENDENCIES: readonly EntryStamp[] = [];

const HEADING = '@#on:';

export function serverIdOf(listFingerprint: string, name: string): string {
  return hash('sha256', `${listFingerprint} ${name}`, 'base64url').slice(0, 8);
}

export function isHeading(key: string): boolean {
  return key.startsWith(HEADING);
}

export function spellGroup({ serverId, listsKey, listNumber, stamps }: StampGroup): EntryStamp[] {
  // A token of 0 would match a missing stamp.
  return [{ key: `${HEADING}${serverId}:${listsKey}`, token: listNumber + 1 }, ...stamps];
}

export function parseGroups(dependencies: readonly EntryStamp[]): StampGroup[] {
  const groups: StampGroup[] = [];
  for (const stamp of dependencies) {
    if (isHeading(stamp.key)) {
      const [serverId = '', listsKey = ''] = stamp.key.slice(HEADING.length).split(':');
      groups.push({ serverId, listsKey, listNumber: stamp.token - 1, stamps: [] });
    } else {
      groups.at(-1)!.stamps.push(stamp);
    }
  }
  return groups;
}
