import type { ParseArgsConfig } from 'node:util';

export const EXIT = { ok: 0, no: 1, usage: 2 } as const;

/** The flags as given: text, or `true` for a switch. */
export type Flags = Record<string, string | boolean | undefined>;

export interface Flag {
  /** What stands for its value in the help. A switch has none. */
  value?: string;
  help: string;
}

/** What a command found, for people and for `--json`. */
export interface Report {
  text: string;
  json: unknown;
  /** True if the answer is no: a server is down, or a value does not fit. */
  negative?: boolean;
}

export interface Command {
  usage: string;
  summary: string;
  flags: Record<string, Flag>;
  /** The least and the most number of arguments. */
  arity: [number, number];
  run(args: string[], flags: Flags): Promise<Report>;
}

export function toParseOptions(flags: Record<string, Flag>): NonNullable<ParseArgsConfig['options']> {
  return Object.fromEntries(
    Object.entries(flags).map(([name, { value }]) => [name, { type: value ? 'string' : 'boolean' }]),
  );
}
