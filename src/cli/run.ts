import { parseArgs } from 'node:util';
import { MemcachedError, messageOf, show } from '../base/errors.js';
import { type Command, EXIT, type Flag, type Flags, toParseOptions } from './command.js';
import { plan } from './plan.js';
import { serve } from './serve.js';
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

const COMMANDS = new Map<string, Command>(Object.entries({ where, plan, status, size, serve }));
const COMMON_FLAGS: Record<string, Flag> = { json: { help: 'Print JSON' }, help: { help: 'Show this help' } };
const HELP_WORDS = ['--help', '-h', 'help'];

const OVERVIEW = `Usage: memcached-ring COMMAND [--json] [--help]

${table(
  Array.from(COMMANDS, ([name, { summary }]) => [name, summary]),
  '  ',
)}

MEMCACHED_SERVERS gives the servers; MEMCACHED_USERNAME and MEMCACHED_PASSWORD give a login.
Exit codes: 0 for success, 1 if a server is down or a value does not fit, 2 for bad input.`;

export async function run([name, ...words]: string[]): Promise<Outcome> {
  if (name === undefined) return { code: EXIT.usage, stderr: OVERVIEW };
  if (HELP_WORDS.includes(name)) return { code: EXIT.ok, stdout: OVERVIEW };
  const command = COMMANDS.get(name);
  if (!command) return { code: EXIT.usage, stderr: `There is no command ${show(name)}.\n\n${OVERVIEW}` };
  try {
    const { args, flags } = parse(command, words);
    if (flags.help) return { code: EXIT.ok, stdout: helpFor(name, command) };
    const [least, most] = command.arity;
    if (args.length < least || args.length > most) return { code: EXIT.usage, stderr: helpFor(name, command) };
    const { text, json, negative } = await command.run(args, flags);
    return { code: negative ? EXIT.no : EXIT.ok, stdout: flags.json ? JSON.stringify(json) : text };
  } catch (error) {
    if (!(error instanceof MemcachedError)) throw error;
    const { code, message } = error;
    const stderr = words.includes('--json')
      ? JSON.stringify({ error: { code, message } })
      : `memcached-ring ${name}: ${message}`;
    return { code: code.startsWith('INVALID') ? EXIT.usage : EXIT.no, stderr };
  }
}

function parse(command: Command, words: string[]): { args: string[]; flags: Flags } {
  try {
    const options = {
      ...toParseOptions({ ...command.flags, ...COMMON_FLAGS }),
      help: { type: 'boolean', short: 'h' },
    } as const;
    const { positionals, values } = parseArgs({ args: words, options, allowPositionals: true });
    return { args: positionals, flags: values as Flags };
  } catch (cause) {
    throw new MemcachedError('INVALID_ARGUMENT', `${messageOf(cause)}\nSee --help.`, { cause });
  }
}

function helpFor(name: string, { usage, summary, flags }: Command): string {
  const rows = Object.entries({ ...flags, ...COMMON_FLAGS }).map(([flag, { value, help }]) => [
    `--${flag} ${value ?? ''}`,
    help,
  ]);
  return `Usage: memcached-ring ${`${name} ${usage}`.trim()} [flags]\n\n${summary}\n\n${table(rows, '  ')}`;
}
