import { readFileSync } from 'node:fs';
import { MemcachedError, show } from '../base/errors.js';
import { type Command, EXIT, type Flag } from './command.js';
import { clear, deleteKeys, invalidate } from './evict.js';
import { inspect } from './inspect.js';
import { keys } from './keys.js';
import { parse, usageError } from './parse.js';
import { plan } from './plan.js';
import { serve } from './serve.js';
import { inTermsOfFlags } from './shared-flags.js';
import { size } from './size.js';
import { status } from './status.js';
import { table } from './text.js';
import { where } from './where.js';

/** What the process prints and exits with. */
export interface Outcome {
  code: number;
  stdout?: string;
  stderr?: string;
}

const COMMANDS = new Map<string, Command>(
  Object.entries({ inspect, keys, delete: deleteKeys, invalidate, clear, where, plan, status, size, serve }),
);
const COMMON_FLAGS: Record<string, Flag> = { json: { help: 'Print JSON' }, help: { help: 'Show this help' } };
const HELP_WORDS = ['--help', '-h', 'help'];

const OVERVIEW = `Usage: memcached-ring COMMAND [--json] [--help]
       memcached-ring --version

${table(
  Array.from(COMMANDS, ([name, { summary }]) => [name, summary]),
  '  ',
)}

MEMCACHED_SERVERS gives the servers; MEMCACHED_USERNAME and MEMCACHED_PASSWORD give a login.
Exit codes: 0 for success, 1 if a server is down or the answer is no, 2 for bad input.`;

export async function run([name, ...words]: string[]): Promise<Outcome> {
  if (name === undefined) return { code: EXIT.usage, stderr: OVERVIEW };
  if (HELP_WORDS.includes(name)) return { code: EXIT.ok, stdout: OVERVIEW };
  if (name === '--version') return { code: EXIT.ok, stdout: version() };
  const command = COMMANDS.get(name);
  if (!command) return { code: EXIT.usage, stderr: `There is no command ${show(name)}.\n\n${OVERVIEW}` };
  try {
    const { args, flags } = parse(words, { ...command.flags, ...COMMON_FLAGS });
    if (flags.help) return { code: EXIT.ok, stdout: helpFor(name, command) };
    checkArity(args, command);
    const { text, json, negative, warnings = [] } = await command.run(args, flags);
    const lines = warnings
      .map(inTermsOfFlags)
      .map((warning) => (flags.json ? JSON.stringify({ warning }) : `memcached-ring ${name}: ${warning}`));
    return {
      code: negative ? EXIT.no : EXIT.ok,
      stdout: flags.json ? JSON.stringify(json) : text,
      stderr: lines.join('\n') || undefined,
    };
  } catch (error) {
    if (!(error instanceof MemcachedError)) throw error;
    const { code } = error;
    const message = inTermsOfFlags(error.message);
    const stderr = words.includes('--json')
      ? JSON.stringify({ error: { code, message } })
      : `memcached-ring ${name}: ${message}`;
    return { code: code.startsWith('INVALID') ? EXIT.usage : EXIT.no, stderr };
  }
}

function checkArity(args: string[], { arity: [least, most], usage }: Command): void {
  if (args.length < least) throw usageError(`An argument is missing. It takes ${usage}.`);
  if (args.length > most)
    throw usageError(`${show(args[most])} is one argument too many. Put a list with spaces in quotes.`);
}

function version(): string {
  return JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8')).version;
}

function helpFor(name: string, { usage, summary, flags }: Command): string {
  const rows = Object.entries({ ...flags, ...COMMON_FLAGS }).map(([flag, { value, help }]) => [
    `--${flag} ${value ?? ''}`,
    help,
  ]);
  return `Usage: memcached-ring ${`${name} ${usage}`.trim()} [flags]\n\n${summary}\n\n${table(rows, '  ')}`;
}
