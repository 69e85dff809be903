import { parseArgs } from 'node:util';
import { MemcachedError, messageOf } from '../base/errors.js';
import type { Flag, Flags } from './command.js';

/** Splits a command's words into its arguments and its flags. */
export function parse(words: string[], known: Record<string, Flag>): { args: string[]; flags: Flags } {
  const options = Object.fromEntries(
    Object.entries(known).map(([name, { value, repeats = false }]) => [
      name,
      { type: value ? 'string' : 'boolean', multiple: repeats, ...(name === 'help' && { short: 'h' }) } as const,
    ]),
  );
  const seen = new Set<string>();
  for (const token of parseArgs({ args: words, options, strict: false, tokens: true }).tokens) {
    if (token.kind !== 'option') continue;
    if (!Object.hasOwn(known, token.name)) {
      const names = Object.keys(known).map((name) => `--${name}`);
      throw usageError(`There is no flag ${token.rawName}. The flags: ${names.join(', ')}.`);
    }
    // The last one would win, without a word.
    if (seen.has(token.name) && !known[token.name]!.repeats) throw usageError(`Give ${token.rawName} only once.`);
    seen.add(token.name);
  }
  try {
    const { positionals, values } = parseArgs({ args: words, options, allowPositionals: true });
    return { args: positionals, flags: values as Flags };
  } catch (cause) {
    throw usageError(messageOf(cause));
  }
}

export function usageError(fault: string): MemcachedError {
  return new MemcachedError('INVALID_ARGUMENT', `${fault}\nSee --help.`);
}
