import { MemcachedError } from '../base/errors.js';
import { builtInOf, classNameOf } from '../base/kind.js';

/** Spells out arguments so that equal ones give the same text in every process, and different ones never do. */
export function spellArguments(args: readonly unknown[], method: string): string {
  const ancestors: object[] = [];

  function spell(value: unknown): string {
    if (typeof value === 'string') return JSON.stringify(value);
    if (typeof value === 'bigint') return `${value}n`;
    if (typeof value === 'function' || typeof value === 'symbol') throw unkeyable(`a ${typeof value}`, method);
    if (typeof value !== 'object' || value === null) return Object.is(value, -0) ? '-0' : String(value);
    if (ancestors.includes(value)) throw unkeyable('a cycle', method);
    ancestors.push(value);
    const spelling = spellObject(value);
    ancestors.pop();
    return spelling;
  }

  function spellAll(values: Iterable<unknown>): string {
    return [...values].map(spell).join(',');
  }

  function spellObject(value: object): string {
    const name = classNameOf(value);
    if (name === undefined) {
      if (Object.getOwnPropertySymbols(value).length > 0) throw unkeyable('a symbol property', method);
      const fields = Object.keys(value).sort();
      return `{${fields.map((field) => `${spell(field)}:${spell(value[field as keyof object])}`).join(',')}}`;
    }
    if (ArrayBuffer.isView(value)) {
      return `${name}(${Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('base64url')})`;
    }
    // An instance may keep its state where no key can see it.
    switch (name === builtInOf(value) && name) {
      case 'Array':
        return `[${spellAll(value as unknown[])}]`;
      case 'Map':
      case 'Set':
        return `${name}(${spellAll(value as Iterable<unknown>)})`;
      case 'Date':
        return `Date(${(value as Date).getTime()})`;
      case 'RegExp':
      case 'URL':
      case 'URLSearchParams':
        return `${name}(${spell(String(value))})`;
      default:
        throw unkeyable(`an instance of ${name}`, method);
    }
  }

  return spellAll(args);
}

function unkeyable(what: string, method: string): MemcachedError {
  return new MemcachedError(
    'INVALID_ARGUMENT',
    `An argument of ${method} holds ${what}, from which no cache key can be made. ` +
      'Give the decorator a key that picks out plain data, such as key: (query) => ({ ...query }).',
  );
}
