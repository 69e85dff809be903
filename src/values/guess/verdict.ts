// The one place that guesses whether an instance has state outside its fields. Values and arguments both ask here.
import { types } from 'node:util';
import type { Verdict } from '../reasons.js';
import { heldClassOf, linksOf } from '../reflection.js';
import { type ClassStudy, glanceAt, study } from './class-study.js';
import { differingReader } from './trial.js';

/**
 * How much the application has said about a class. By listing it, it vouches for the hidden state, so only a copy that
 * is seen to behave differently is refused. With `learnClasses: false`, the source is not read either.
 */
export type Trust = 'unlisted' | 'listed' | 'listed-unread';

const studies = new WeakMap<object, ClassStudy>();
const glances = new WeakMap<object, ClassStudy>();

/**
 * Why a copy of this one object's own enumerable fields, with the same prototype, would not behave like it; `undefined`
 * if nothing speaks against it. The objects in those fields get verdicts of their own.
 */
export function verdictOn(instance: object, trust: Trust = 'unlisted'): Verdict | undefined {
  if (types.isProxy(instance)) return { reason: 'proxy' };
  const known = studyOf(instance, trust);
  const { verdict } = known;
  const isSettled = verdict?.reason === 'like-private-fields' && trust !== 'unlisted';
  const hidden = (isSettled ? undefined : verdict) ?? verdictOnProperties(instance);
  if (hidden && (trust === 'unlisted' || hidden.reason === 'live' || hidden.reason === 'proxy')) return hidden;
  if (!hidden && known.suspects.size === 0) return undefined;
  const member = differingReader(instance, known, hidden !== undefined, (inner) => isCopyable(inner, trust));
  return member === undefined ? undefined : { reason: trust === 'unlisted' ? 'outside-state' : 'copy-differs', member };
}

function isCopyable(instance: object, trust: Trust): boolean {
  if (types.isProxy(instance)) return false;
  return !studyOf(instance, trust === 'listed-unread' ? trust : 'unlisted').verdict && !verdictOnProperties(instance);
}

function studyOf(instance: object, trust: Trust): ClassStudy {
  const prototype: object = Object.getPrototypeOf(instance);
  const known = trust === 'listed-unread' ? glances : studies;
  let found = known.get(prototype);
  if (!found) {
    if (linksOf(prototype).some(types.isProxy)) {
      found = { verdict: { reason: 'proxy' }, readers: new Set(), suspects: new Set(), untriable: new Set() };
    } else found = known === glances ? glanceAt(instance) : study(prototype);
    known.set(prototype, found);
  }
  return found;
}

/** The part of the verdict that needs no guess: a property that a copy of the fields would not have. */
export function verdictOnProperties(instance: object): Verdict | undefined {
  for (const member of Object.getOwnPropertyNames(instance)) {
    const { enumerable, value, get, set } = Object.getOwnPropertyDescriptor(instance, member)!;
    if (!enumerable) {
      if (!get || !repeatsInheritedGetter(instance, member, get)) return { reason: 'hidden-property', member };
    } else if (get || set) {
      return { reason: 'accessor', member };
    } else if (typeof value === 'function' && !(member === 'constructor' && heldClassOf(instance))) {
      return { reason: 'function-field', member };
    }
  }
  const [symbol] = Object.getOwnPropertySymbols(instance);
  return symbol && { reason: 'hidden-property', member: symbol.toString() };
}

/** TypeORM puts the getter of a lazy relation on the class, and again on each entity. A copy uses that of the class. */
function repeatsInheritedGetter(instance: object, key: string, get: () => unknown): boolean {
  const inherited = linksOf(Object.getPrototypeOf(instance))
    .map((link) => Object.getOwnPropertyDescriptor(link, key))
    .find(Boolean)?.get;
  return inherited !== undefined && (get === inherited || String(get) === String(inherited));
}
