import { handleOf, type ListingProgress } from '../store/index.js';
import type { Command } from './command.js';
import { ProgressLine, print, quote } from './terminal.js';
import { count } from './text.js';
import { STORE_FLAGS, withStore } from './with-store.js';

export const keys: Command = {
  usage: '[PREFIX]',
  summary: "List a namespace's live keys, one on each line. It walks the whole of every server.",
  flags: STORE_FLAGS,
  arity: [0, 1],
  run: ([prefix = ''], flags) =>
    withStore('read', flags, async (store) => {
      const progress: ListingProgress = { server: 0, servers: 0, items: 0 };
      let listed = 0;
      const line = new ProgressLine(
        () =>
          `Server ${progress.server} of ${progress.servers}: ${count(progress.items)} items seen, ${count(listed)} keys listed`,
      );
      const show = (text: string): Promise<void> => {
        if (process.stdout.isTTY) line.erase();
        return print(process.stdout, text);
      };
      try {
        for await (const batch of handleOf(store).listKeys(prefix, progress)) {
          // The array stays open if the listing fails, so that no program takes a part for the whole.
          if (flags.json) await show(`${listed === 0 ? '[' : ','}${JSON.stringify(batch).slice(1, -1)}\n`);
          else await show(`${batch.map(quote).join('\n')}\n`);
          listed += batch.length;
        }
        if (flags.json) await show(listed === 0 ? '[]\n' : ']\n');
      } finally {
        line.end();
      }
      return {};
    }),
};
