// Runs a getter or a conversion on a copy of an instance, and compares its answer with the original's.
//
// A getter may change what it reads, as `this.jobs.shift()` does, and the caller must get its value as it was. So the
// copy goes first, and the original is asked only if the copy was left unchanged.
import { isDeepStrictEqual, types } from 'node:util';
import { isObject } from '../../base/kind.js';
import { type ClassStudy, CONVERSIONS } from './class-study.js';
import { type IsCopyable, MOST_FIELDS, Sandbox } from './sandbox.js';

/** `'unknown'` if the reader cannot be tried on this instance, and `'untriable'` if it cannot on any. */
type Outcome = 'same' | 'differs' | 'unknown' | 'untriable';

const THREW = Symbol('threw');
/** The copy is made of proxies, which `structuredClone` refuses. */
const MET_PROXY = Symbol('met a proxy');
/** The answer is a promise or holds one, so the reader starts work. */
const PENDING = Symbol('pending');

/**
 * The first reader that answers differently on a copy. If the instance is known to have hidden state, that may matter
 * in one instance and not in another, so all readers are tried each time. Otherwise only the suspects are.
 */
export function differingReader(
  original: object,
  { readers, suspects, untriable }: ClassStudy,
  hasHiddenState: boolean,
  isCopyable: IsCopyable,
): string | undefined {
  for (const reader of hasHiddenState ? readers : suspects) {
    if (untriable.has(reader)) continue;
    const sandbox = new Sandbox(original, isCopyable);
    // A `toJSON` that is stopped halfway may have made promises that nobody can handle any more.
    if (reader === 'toJSON' && !hasHiddenState && !sandbox.complete()) continue;
    const outcome = tryReader(original, sandbox, reader);
    if (outcome === 'differs') return reader;
    if (outcome === 'untriable') untriable.add(reader);
    // A conversion goes through the whole instance, which is too slow to repeat once it has passed.
    if (outcome === 'same' && CONVERSIONS.includes(reader)) suspects.delete(reader);
  }
  return undefined;
}

function tryReader(original: object, sandbox: Sandbox, reader: string): Outcome {
  const copied = answerOf(sandbox.copy, reader);
  if (copied === PENDING) return 'untriable';
  if (sandbox.isIncomplete || copied === MET_PROXY) return 'unknown';
  // A reader that changes its instance must not run on the original. If it found no answer on the copy, the copy lacks
  // state.
  if (sandbox.wasChanged()) return copied === THREW || copied === undefined ? 'differs' : 'untriable';
  const expected = answerOf(original, reader);
  try {
    if (copied === expected || copied === sandbox.copy || isDeepStrictEqual(copied, expected)) return 'same';
    if (copied === THREW) return 'differs';
    // An answer that changes by itself, such as an age in milliseconds, says nothing about the copy.
    const [again, expectedAgain] = [answerOf(sandbox.copy, reader), answerOf(original, reader)];
    return !isDeepStrictEqual(again, expected) && isDeepStrictEqual(expectedAgain, expected) ? 'differs' : 'same';
  } catch {
    // An answer can hold parts of the copy, and comparing those came to something that cannot be copied.
    return 'unknown';
  }
}

function answerOf(instance: object, reader: string): unknown {
  try {
    const member: unknown = instance[reader as keyof object];
    const isCall = typeof member === 'function' && CONVERSIONS.includes(reader);
    const answer: unknown = isCall ? member.call(instance) : member;
    if (isObject(answer) && handlePromisesIn(answer)) return PENDING;
    // A getter that makes a function gives a new one each time, so only their names are compared.
    return typeof answer === 'function' ? answer.name : answer;
  } catch (error) {
    return (error as Error | undefined)?.name === 'DataCloneError' ? MET_PROXY : THREW;
  }
}

/** Nobody awaits these promises, and an unhandled rejection would end the process. False if there is none. */
function handlePromisesIn(answer: object): boolean {
  let hasPromise = false;
  const parts = new Set([answer]);
  for (const part of parts) {
    // A proxy is a part of the copy, which the reader did not make.
    if (types.isProxy(part) || ArrayBuffer.isView(part)) continue;
    if (types.isPromise(part)) {
      hasPromise = true;
      part.catch(() => {});
    } else if (parts.size < MOST_FIELDS) {
      for (const member of heldBy(part)) if (isObject(member)) parts.add(member);
    }
  }
  return hasPromise;
}

/** No getter is run. */
function heldBy(object: object): Iterable<unknown> {
  if (types.isMap(object) || types.isSet(object)) return object.values();
  return Object.values(Object.getOwnPropertyDescriptors(object)).map(({ value }) => value);
}
