export const EXIT = { ok: 0, no: 1, usage: 2 } as const;

/** The flags as given: text, a list for one that repeats, or `true` for a switch. */
export type Flags = Record<string, string | string[] | boolean | undefined>;

export interface Flag {
  /** What stands for its value in the help. A switch has none. */
  value?: string;
  help: string;
  /** Whether it may be given more than once. */
  repeats?: boolean;
}

/** What a command found, for people and for `--json`. */
export interface Report {
  /** Both are absent if the command has printed as it went. */
  text?: string;
  json?: unknown;
  /** True if the answer is no: a server is down, a value does not fit, or a key has no valid entry. */
  negative?: boolean;
  /** For standard error. */
  warnings?: string[];
}

export interface Command {
  usage: string;
  summary: string;
  flags: Record<string, Flag>;
  /** The least and the most number of arguments. */
  arity: [number, number];
  run(args: string[], flags: Flags): Promise<Report>;
}
