// Runs a getter or a conversion on a copy of an instance, and compares its answer with the original's.
//
// A getter may change what it reads, as `this.jobs.shift()` does, and the caller must get its value as it was. So the
// copy goes first, and the original is asked only if the copy was left unchanged.
import { isDeepStrictEqual, types } from 'node:util';
import { type ClassStudy, CONVERSIONS } from './class-study.js';
import { type IsCopyable, Sandbox } from './sandbox.js';

/** `'unknown'` if the reader cannot be tried on this instance, and `'untriable'` if it cannot on any. */
type Outcome = 'same' | 'differs' | 'unknown' | 'untriable';

const THREW = Symbol('threw');
/** The copy is made of proxies, which `structuredClone` refuses. */
const MET_PROXY = Symbol('met a proxy');

/** The first reader that answers differently on a copy, or else whether each one could be tried. */
export function tryReaders(
  original: object,
  readers: ReadonlySet<string>,
  { untriable }: ClassStudy,
  isCopyable: IsCopyable,
): { differing?: string; isSettled: boolean } {
  let sandbox: Sandbox | undefined;
  let isSettled = true;
  for (const reader of readers) {
    sandbox ??= new Sandbox(original, isCopyable);
    const outcome = untriable.has(reader) ? 'untriable' : tryReader(original, sandbox, reader);
    if (outcome === 'same') continue;
    if (outcome === 'differs') return { differing: reader, isSettled: true };
    if (outcome === 'untriable') untriable.add(reader);
    isSettled = false;
    sandbox = undefined;
  }
  return { isSettled };
}

function tryReader(original: object, sandbox: Sandbox, reader: string): Outcome {
  const copied = answerOf(sandbox.copy, reader);
  if (typeof copied === 'object' && types.isPromise(copied)) return 'untriable';
  if (sandbox.isIncomplete || copied === MET_PROXY) return 'unknown';
  // A reader that keeps its answer in a field cannot run on the original. If it found no answer, it lacked something.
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
    // Nobody awaits this promise, and an unhandled rejection would end the process.
    if (typeof answer === 'object' && types.isPromise(answer)) answer.catch(() => {});
    // Two functions that one line makes are never equal.
    return typeof answer === 'function' ? answer.name : answer;
  } catch (error) {
    return (error as Error | undefined)?.name === 'DataCloneError' ? MET_PROXY : THREW;
  }
}
