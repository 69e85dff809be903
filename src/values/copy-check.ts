import { isDeepStrictEqual, types } from 'node:util';
import { linksOf, sourceOf } from './class-identity.js';

/** Methods that by convention only read. Any other method might save or delete something, so it is never called. */
const CONVERSIONS = ['toJSON', 'toString', 'valueOf'];
/** A getter that gives a promise, such as a lazy relation of TypeORM, would start a query. */
const STARTS_WORK = /\bPromise\b|\.then\(/;
const THREW = Symbol('threw');

/**
 * The first getter or conversion that answers differently on a copy of an instance's fields. With `'failures'`, the
 * original is asked only where the copy throws or has no answer, because a getter may change what it is called on.
 */
export function differenceOfCopy(original: object, compare: 'everything' | 'failures'): string | undefined {
  const prototype: object = Object.getPrototypeOf(original);
  const copy: object = Object.setPrototypeOf({ ...original }, prototype);
  return readersOf(prototype).find((name) => {
    if (compare === 'failures' && ![THREW, undefined].includes(answerOf(copy, name) as undefined)) return false;
    const [before, copied, after] = [original, copy, original].map((instance) => answerOf(instance, name));
    if (before === original && copied === copy) return false;
    // An answer that changes by itself, such as an age in milliseconds, says nothing about the copy.
    return !isDeepStrictEqual(before, copied) && (copied === THREW || isDeepStrictEqual(before, after));
  });
}

function readersOf(prototype: object): string[] {
  return linksOf(prototype).flatMap((link) =>
    Object.entries(Object.getOwnPropertyDescriptors(link))
      .filter(([name, { get }]) => (get ? !STARTS_WORK.test(sourceOf(get)) : CONVERSIONS.includes(name)))
      .map(([name]) => name),
  );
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
