// The commands that change the cache.
import { targetsOf, VARIANT_MARK } from '../decorators/keys/call-keys.js';
import type { Command, Report } from './command.js';
import { usageError } from './parse.js';
import { quote } from './terminal.js';
import { table } from './text.js';
import { keysInScope } from './variants.js';
import { CHANGE_FLAGS, withStore } from './with-store.js';

const UNCONFIRMED = 'Not every server confirmed the change. Run the command again once all are up.';

export const deleteKeys: Command = {
  usage: 'KEY…',
  summary: "Delete entries. A decorator's key is evicted in every scope and version.",
  flags: CHANGE_FLAGS,
  arity: [1, Infinity],
  run: (args, flags) =>
    withStore('change', flags, async (store, errors) => {
      const keys = [...new Set(args)];
      const outcomes = [];
      // `delete` gives false both for an absent key and for an outage. One at a time, the errors tell which it was.
      for (const key of keys) {
        const errorsBefore = errors.length;
        const existed = await store.delete(key);
        outcomes.push({ key, result: existed ? 'deleted' : errors.length > errorsBefore ? 'unconfirmed' : 'absent' });
      }
      const reachedAll = await store.invalidateTags(targetsOf(keys).tags);
      const text = table(outcomes.map(({ key, result }) => [quote(key), result]));
      if (!reachedAll || errors.length > 0) return { text, json: outcomes, negative: true, warnings: [UNCONFIRMED] };
      const note =
        'Entries that decorators hold for these keys in a scope or version are not shown, and are evicted too.';
      return { text: keys.every((key) => key.startsWith(VARIANT_MARK)) ? text : `${text}\n\n${note}`, json: outcomes };
    }),
};

export const invalidate: Command = {
  usage: 'TAG…',
  summary: 'Invalidate the entries with any of these tags. @Class.method is the tag of a whole cached method.',
  flags: CHANGE_FLAGS,
  arity: [1, Infinity],
  run: (tags, flags) =>
    withStore('change', flags, async (store) =>
      toReport(
        await store.invalidateTags(tags),
        `Invalidated the ${tags.length > 1 ? 'tags' : 'tag'} ${tags.map(quote).join(', ')}.`,
        { tags },
      ),
    ),
};

export const clear: Command = {
  usage: '--yes',
  summary: 'Invalidate all entries of one namespace. Those of its inner namespaces stay.',
  flags: {
    yes: { help: 'Confirm it' },
    scope: { value: 'ID', help: 'Delete only what decorators hold for this tenant or user. It walks every server' },
    ...CHANGE_FLAGS,
  },
  arity: [0, 0],
  async run(_, flags) {
    if (!flags.yes) throw usageError('This sends all reads of those entries to their origin. To go ahead, add --yes.');
    return withStore('change', flags, async (store, errors) => {
      const { scope } = flags;
      if (typeof scope !== 'string') return toReport(await store.clear(), 'Cleared.', {});
      let deleted = 0;
      for await (const keys of keysInScope(store, scope)) {
        await store.deleteMany(keys);
        deleted += keys.length;
      }
      return toReport(errors.length === 0, `Entries deleted in the scope ${quote(scope)}: ${deleted}.`, {
        scope,
        deleted,
      });
    });
  },
};

function toReport(confirmed: boolean, text: string, details: object): Report {
  const json = { ...details, confirmed };
  return confirmed ? { text, json } : { json, negative: true, warnings: [UNCONFIRMED] };
}
