import { invalid, MemcachedError, show } from './errors.js';

/** Checks one value and returns it in the form that the code uses. */
export type Check<T> = (value: unknown, name: string) => T;
type Checks = Record<string, Check<unknown>>;
/** The options that passed `checks`. */
export type Checked<C extends Checks> = { [Name in keyof C]?: ReturnType<C[Name]> };

/** Runs each option through its check. An unknown option is an error; an `undefined` one is absent. */
export function readOptions<C extends Checks>(options: unknown, checks: C, owner: string): Checked<C> {
  const checked: Record<string, unknown> = {};
  if (options === undefined) return checked as Checked<C>;
  const given = record(options, `The options of ${owner}`);
  // They have no fields, so they would pass for no options at all.
  if (given instanceof Date || given instanceof Map || given instanceof Promise) {
    throw new MemcachedError(
      'INVALID_ARGUMENT',
      `${owner} takes an object of options, not a ${given.constructor.name}.`,
    );
  }
  for (const name of Object.keys(given)) {
    if (!Object.hasOwn(checks, name)) {
      const known = Object.keys(checks).join(', ');
      throw new MemcachedError('INVALID_ARGUMENT', `${owner} has no option ${show(name)}. Its options: ${known}.`);
    }
    if (given[name] !== undefined) checked[name] = checks[name]!(given[name], name);
  }
  return checked as Checked<C>;
}

/** For an option that its consumer checks. */
export function unchecked(value: unknown): unknown {
  return value;
}

export function record(value: unknown, name: string): Record<string, unknown> {
  // Text in the place of options is mostly an address, which may hold a password.
  if (typeof value === 'string')
    throw new MemcachedError('INVALID_ARGUMENT', `${name} must be an object, but is a string.`);
  if (typeof value !== 'object' || value === null || Array.isArray(value)) throw invalid(name, 'an object', value);
  return value as Record<string, unknown>;
}

export function list<T>(value: readonly T[], name: string): readonly T[];
export function list(value: unknown, name: string): readonly unknown[];
export function list(value: unknown, name: string): readonly unknown[] {
  if (!Array.isArray(value)) throw invalid(name, 'an array', value);
  return value;
}

export function text(value: unknown, name: string): string {
  if (typeof value !== 'string' || value === '') throw invalid(name, 'a non-empty string', value);
  return value;
}

export function texts(value: unknown, name: string): readonly string[] {
  return Array.from(list(value, name), (each) => text(each, `Each of ${name}`));
}

export function boolean(value: unknown, name: string): boolean {
  if (typeof value !== 'boolean') throw invalid(name, 'true or false', value);
  return value;
}

export function callback(value: unknown, name: string): (...args: unknown[]) => unknown {
  if (typeof value !== 'function') throw invalid(name, 'a function', value);
  return value as (...args: unknown[]) => unknown;
}

export function integer(least: number, most: number = Number.MAX_SAFE_INTEGER): Check<number> {
  const range = most === Number.MAX_SAFE_INTEGER ? `of at least ${least}` : `from ${least} to ${most}`;
  return (value, name) => {
    if (typeof value === 'number' && Number.isInteger(value) && value >= least && value <= most) return value;
    throw invalid(name, `a whole number ${range}`, value);
  };
}

export function oneOf<T extends string>(choices: readonly T[]): Check<T> {
  return (value, name) => {
    if (choices.includes(value as T)) return value as T;
    throw invalid(name, `one of ${choices.map((choice) => `'${choice}'`).join(', ')}`, value);
  };
}
