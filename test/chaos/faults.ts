// What goes wrong with the network and the servers. Each fault resolves when it is over.
import { setTimeout as sleep } from 'node:timers/promises';
import { JOURNAL_BOUND, TIMEOUT } from './settings.js';

const MODES = [['delay', TIMEOUT / 4], ['delay', 3 * TIMEOUT], ['cut'], ['swallow'], ['refuse']];
/** One for each size of item that stamps, entries, sessions, counters, short journals and the record of lists have. */
const VALUE_LENGTHS = [20, 45, 75, 115, 160, 220, 300, 390, 500, 650, 830];

async function disturb(links, mode, duration) {
  const ends = links.map((link) => link.disturb(...mode));
  await sleep(duration);
  for (const end of ends) end();
}

const oneLink = ({ link, mode, duration }) => disturb([link], mode, duration);

const FAULTS = [
  oneLink,
  oneLink,
  oneLink,
  async ({ link }) => link.dropSockets(),
  // What is sent just now arrives long after its socket was given up, while new sockets work at once.
  ({ process }) => disturb([...process.links.values()], ['delay', 8 * TIMEOUT], 20),
  // Long enough for the other processes to be held to the journal's bound, before the writer replays by itself.
  ({ link, duration }) => disturb([link], ['refuse'], JOURNAL_BOUND + 2 * duration),
  ({ process, mode, duration }) => disturb([...process.links.values()], mode, duration),
  ({ processes, link, mode, duration }) =>
    disturb(
      processes.map(({ links }) => links.get(link.server)),
      mode,
      duration,
    ),
  ({ link, duration }) => link.server.restart(duration),
  ({ link, random }) => link.server.flood(VALUE_LENGTHS.filter(() => random() < 0.3)),
];

/**
 * One fault, chosen at random: on one link, on all links of a process or of a server, or the server itself.
 * Resolves with the number of items that it evicted, if any.
 */
export function injectFault(processes, random) {
  const process = random.pick(processes);
  const link = process.links.get(random.pick(process.view.list.servers));
  const [mode, duration] = [random.pick(MODES), 50 + 250 * random()];
  return random.pick(FAULTS)({ processes, process, link, mode, duration, random });
}
