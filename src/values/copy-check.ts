import { isDeepStrictEqual, types } from 'node:util';
import { linksOf, sourceOf } from './class-identity.js';

/** Methods that by convention only read. Any other method might save or delete something, so it is never called. */
const CONVERSIONS = ['toJSON', 'toString', 'valueOf'];
/** A getter that gives a promise, such as a lazy relation of TypeORM, would start a query. */
const STARTS_WORK = /\bPromise\b|\.then\(/;
/**
 * Any use of `this` but reading a public field, as in `secretOf(this)`, `this.#cents` and `this.format()`. A reader with
 * no such use gives the same on a copy of the fields.
 */
const LOOKS_BEYOND_FIELDS = /\bsuper\b|\bthis\b(?!\??\.[\w$]+(?![\w$]|\s*\(|\?\.\(|\.(?:call|apply|bind)\())/;
const THREW = Symbol('threw');

/** A getter or a conversion of a class. */
interface Reader {
  name: string;
  source: string;
}

/** For an instance that is known to have hidden state: the first reader that answers differently on a copy. */
export function readerThatDiffers(original: object): string | undefined {
  const copy = copyOf(original);
  return readersOf(original).find(({ name }) => differs(name, original, copy))?.name;
}

/**
 * For an instance that shows no hidden state: the first reader that finds some all the same, such as in a WeakMap.
 *
 * A getter may change what it reads, as `this.items.sort()` does, and the caller must get its value as it was. So only
 * the readers that could find such state are run. With `'failures'`, they run on the original only if the copy throws
 * or has no answer.
 */
export function readerOfOutsideState(original: object, compare: 'everything' | 'failures'): string | undefined {
  const copy = copyOf(original);
  const fails = (name: string): boolean => [THREW, undefined].includes(answerOf(copy, name) as undefined);
  return readersOf(original)
    .filter(({ source }) => LOOKS_BEYOND_FIELDS.test(source))
    .find(({ name }) => (compare === 'everything' || fails(name)) && differs(name, original, copy))?.name;
}

function copyOf(instance: object): object {
  return Object.setPrototypeOf({ ...instance }, Object.getPrototypeOf(instance));
}

function readersOf(instance: object): Reader[] {
  return linksOf(Object.getPrototypeOf(instance)).flatMap((link) =>
    Object.entries(Object.getOwnPropertyDescriptors(link))
      .filter(([name, { get }]) => (get ? !STARTS_WORK.test(sourceOf(get)) : CONVERSIONS.includes(name)))
      .map(([name, { get, value }]) => ({ name, source: sourceOf(get ?? value) })),
  );
}

function differs(reader: string, original: object, copy: object): boolean {
  const [before, copied, after] = [original, copy, original].map((instance) => answerOf(instance, reader));
  if (before === original && copied === copy) return false;
  // An answer that changes by itself, such as an age in milliseconds, says nothing about the copy.
  return !isDeepStrictEqual(before, copied) && (copied === THREW || isDeepStrictEqual(before, after));
}

function answerOf(instance: object, name: string): unknown {
  try {
    const member: unknown = Reflect.get(instance, name);
    const answer: unknown = CONVERSIONS.includes(name) && typeof member === 'function' ? member.call(instance) : member;
    // Nobody awaits this promise, and an unhandled rejection would end the process.
    if (types.isPromise(answer)) answer.catch(() => {});
    return typeof answer === 'function' ? sourceOf(answer) : answer;
  } catch {
    return THREW;
  }
}
