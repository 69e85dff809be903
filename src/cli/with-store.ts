import type { MemcachedError } from '../base/errors.js';
import { handleOf, type MemcachedStore, memcachedRing } from '../store/index.js';
import type { Flag, Flags, Report } from './command.js';
import { usageError } from './parse.js';
import { describeRecordedList } from './recorded-list.js';
import {
  CONNECTION_FLAGS,
  connectionFrom,
  namespacesFrom,
  PLACEMENT_FLAGS,
  placementFrom,
  SERVERS_FLAG,
  serversFrom,
} from './shared-flags.js';

export const STORE_FLAGS: Record<string, Flag> = { ...SERVERS_FLAG, ...PLACEMENT_FLAGS, ...CONNECTION_FLAGS };

export const CHANGE_FLAGS: Record<string, Flag> = {
  ...STORE_FLAGS,
  force: { help: 'Go on though the application has recorded other servers. The change may then miss its entries' },
};

/** The most that a store allows, so that any entry can be read. */
const MAX_VALUE_SIZE = 128 * 1024 * 1024;

/**
 * Runs a command on a store, as a process of the application would. `errors` gathers what the store reports meanwhile.
 * Each of them becomes a warning, and makes the answer a no. A change on other servers than the application's would
 * miss its entries, so it is refused.
 */
export async function withStore(
  purpose: 'read' | 'change',
  flags: Flags,
  work: (store: MemcachedStore, errors: readonly MemcachedError[]) => Promise<Report>,
): Promise<Report> {
  const [namespace, ...inner] = namespacesFrom(flags);
  const where = { servers: serversFrom(flags), placement: placementFrom(flags), namespace };
  const stores = [memcachedRing({ ...connectionFrom(flags), ...where, maxValueSize: MAX_VALUE_SIZE })];
  for (const name of inner) stores.push(stores.at(-1)!.withNamespace(name));
  const store = stores.at(-1)!;
  const errors: MemcachedError[] = [];
  stores[0]!.on('error', (error) => errors.push(error));
  let report: Report;
  let isUnknown: boolean;
  let otherList: string | undefined;
  try {
    // This comes first, because `clear` removes the very trace that it looks for.
    const [recorded, hasNoStamp] = await Promise.all([handleOf(store).visit(), handleOf(store).isUnknown()]);
    isUnknown = hasNoStamp;
    otherList = recorded && describeRecordedList(recorded);
    if (otherList && purpose === 'change' && !flags.force) {
      throw usageError(`Nothing was changed. ${otherList} If that process was a stray one, add --force.`);
    }
    report = await work(store, errors);
  } finally {
    // Closing hands on the changes that a server has missed, and reports those that it cannot.
    for (const each of stores.reverse()) await each.close();
  }
  const warnings = [...new Set(errors.map(({ message }) => message)), ...(report.warnings ?? [])];
  if (otherList) warnings.push(otherList);
  else if (isUnknown) warnings.push(unknownNamespace(namespacesFrom(flags)));
  return { ...report, negative: report.negative || errors.length > 0, warnings };
}

function unknownNamespace(path: string[]): string {
  const what = path.length > 0 ? `the namespace ${JSON.stringify(path.join('/'))}` : 'a store without a namespace';
  return (
    `These servers have never seen ${what}, or it has stored nothing since it was cleared. ` +
    'Check --servers, and give --namespace once for each level of nesting.'
  );
}
