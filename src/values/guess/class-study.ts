// JavaScript cannot list an object's private fields, nor the WeakMaps that have it as a key. But state can get into a
// WeakMap only if the class hands `this` to outside code. That holds for whatever a compiler and a minifier make of
// `#cents`, so the rules here are about that alone.
import { EventEmitter } from 'node:events';
import type { Verdict } from '../reasons.js';
import { constructorOf, linksOf, membersOf, sourceOf } from '../reflection.js';
import { type Handover, isNative, type Routine, routinesOf } from './source.js';

/** What holds for every instance of a class. */
export interface ClassStudy {
  verdict: Verdict | undefined;
  /** The getters and conversions, which by convention only read, and so can be tried on a copy. */
  readers: Set<string>;
  /** Those of them that let the instance out, and so might answer differently on a copy. */
  suspects: Set<string>;
  /** Those that turned out to do more than read, and are not run again. */
  untriable: Set<string>;
  /** What only an instance can settle. */
  doubt?: Doubt | undefined;
  /** The same, for an instance on which a suspect could not be tried. */
  doubtIfUntried?: Doubt | undefined;
}

type Doubt = (instance: object) => Verdict | undefined;

/** Any other method might save or delete something, so it is never called. */
export const CONVERSIONS: readonly string[] = ['toJSON', 'toString', 'valueOf'];
/** A getter that gives a promise, such as a lazy relation of TypeORM, would start a query. */
const STARTS_WORK = /\bPromise\b|\.then\(/;
/** What `fetch` and web streams are made of. They are no event emitters, but are just as live. */
const WEB_STREAMS = /^(?:Request|Response|(?:Readable|Writable|Transform)Stream)$/;

/** What can be said about the class of an instance without its source. */
export function glanceAt(instance: object): ClassStudy {
  const { verdict, readers } = outline(linksOf(Object.getPrototypeOf(instance)));
  // TypeORM repeats the getter of a lazy relation on each entity, and without the source only that gives it away.
  for (const name of readers) if (Object.getOwnPropertyDescriptor(instance, name)?.get) readers.delete(name);
  return { verdict, readers, suspects: new Set(readers), untriable: new Set() };
}

function outline(links: readonly object[]): Pick<ClassStudy, 'verdict' | 'readers'> {
  const readers = links.flatMap((link) =>
    Object.entries(Object.getOwnPropertyDescriptors(link))
      .filter(([name, { get }]) => get || CONVERSIONS.includes(name))
      .map(([name]) => name),
  );
  const isLive = (link: object): boolean =>
    link === EventEmitter.prototype ||
    WEB_STREAMS.test(String(Object.getOwnPropertyDescriptor(link, Symbol.toStringTag)?.value));
  let verdict: Verdict | undefined;
  if (links.some(isLive)) verdict = { reason: 'live' };
  // Such as a query that runs when it is awaited.
  else if (links.some((link) => Object.hasOwn(link, 'then'))) verdict = { reason: 'promise' };
  return { verdict, readers: new Set(readers) };
}

export function study(prototype: object): ClassStudy {
  const links = linksOf(prototype);
  const { verdict, readers } = outline(links);
  const untriable = new Set<string>();
  for (const link of links) {
    for (const [name, { get }] of Object.entries(Object.getOwnPropertyDescriptors(link))) {
      if (STARTS_WORK.test(sourceOf(get))) readers.delete(name);
    }
  }
  const only = (found: Verdict): ClassStudy => ({ verdict: found, readers, suspects: new Set(), untriable });
  if (verdict) return only(verdict);
  if (links.some(isBuiltIn)) return only({ reason: 'built-in' });
  if (links.length > 0 && membersOf(prototype).length === 0) return only({ reason: 'no-class' });
  let byLink: Routine[][];
  try {
    byLink = links.map(routinesOf);
  } catch {
    return only({ reason: 'unparsed' });
  }
  if (byLink.some(hasPrivateFields)) return only({ reason: 'private-fields' });
  const routines = byLink.flat();
  const reach = (reader: string): Routine[] => reachedFrom(reader, routines, readers);
  const suspects = new Set([...readers].filter((reader) => reach(reader).some(({ letsOut }) => letsOut)));
  const tried = new Set([...suspects].flatMap(reach));
  // A reader passes its own arguments to a method, so trying the reader says little about other arguments.
  const isTried = (routine: Routine): boolean => tried.has(routine) && !routine.hasParameters;
  if (byLink.some((own) => keepsStateInMap(own, isTried))) return only({ reason: 'weak-map' });
  // Number types such as bignumber.js leave all their work to helpers. Trying `valueOf` shows that those keep nothing.
  if (suspects.has('valueOf')) return { verdict, readers, suspects, untriable };
  const [doubt, doubtIfUntried] = [doubtAbout(routines, isTried), doubtAbout(routines, () => false)];
  return { verdict, readers, suspects, untriable, doubt, doubtIfUntried };
}

function isBuiltIn(link: object): boolean {
  const type = constructorOf(link);
  // The prototype of an iterator or a generator has no constructor. A bound function shows as native too, but nameless.
  const sources = type ? [sourceOf(type)] : membersOf(link).map(([, member]) => sourceOf(member));
  return sources.some((source) => isNative(source) && !source.startsWith('function ()'));
}

/** A compiled private field is an outside variable that the constructor and a member both pass along with `this`. */
function hasPrivateFields(routines: readonly Routine[]): boolean {
  const initialised = handoversIn(routines.filter(isConstructor))
    .filter(({ result }) => result === 'dropped')
    .flatMap((call) => (isWrite(call) ? [call.receiver] : call.outsiders));
  const used = handoversIn(routines.filter((routine) => !isConstructor(routine))).flatMap((call) => call.outsiders);
  return routines.some((routine) => routine.usesPrivateMember) || used.some((name) => initialised.includes(name));
}

/**
 * Whether a member looks the instance up in a map, unless that map only remembers what the fields can give again, as
 * the one for the hex text of MongoDB's ObjectId does. Each member that reads such a map also fills it.
 */
function keepsStateInMap(routines: readonly Routine[], isTried: (routine: Routine) => boolean): boolean {
  const those = (map: string | undefined, method: string): Routine[] =>
    routines.filter(({ handovers }) => handovers.some((call) => call.receiver === map && call.method === method));
  const isMemo = (map: string | undefined): boolean => {
    const [readers, writers] = [those(map, 'get'), those(map, 'set')];
    // A member that cannot be tried counts only if it alone fills the map, from fields, and the map is called a cache.
    const isPure = ({ hasParameters, uses }: Routine): boolean =>
      writers.length === 1 && !hasParameters && uses.size > 0 && /cache/i.test(map!);
    return readers.length > 0 && readers.every((each) => writers.includes(each) && (isTried(each) || isPure(each)));
  };
  return handoversIn(routines).some((call) => isLookup(call) && !isMemo(call.receiver));
}

/**
 * A constructor that gives outside code the instance and something to keep, and a method that gives outside code the
 * instance again, may well be storing and fetching state. A method cannot be tried, so that is enough to refuse. Only
 * the fields of an instance can clear it, by showing that the outside code was there to fill them.
 */
function doubtAbout(routines: readonly Routine[], isTried: (routine: Routine) => boolean): Doubt | undefined {
  const constructors = routines.filter(isConstructor);
  const deposits = handoversIn(constructors).filter(mayDeposit);
  const fetcher = routines.find(
    (routine) => !isConstructor(routine) && !isTried(routine) && routine.handovers.some(mayFetch),
  );
  if (!fetcher || deposits.length === 0) return undefined;
  const called = constructors.flatMap(({ uses }) => [...uses].flatMap((name) => [name, `setter of ${name}`]));
  const construction = [...constructors, ...called.flatMap((name) => reachedFrom(name, routines, new Set()))];
  const isOwnWork = (field: string): boolean =>
    construction.some(({ assigns, assignsAnyField }) => assignsAnyField || assigns.has(field)) ||
    deposits.some(({ label }) => label === field);
  return (instance) => {
    const unexplained = deposits.filter(({ label }) => label === undefined || !Object.hasOwn(instance, label));
    if (unexplained.length === 0) return undefined;
    const wasFilled = !unexplained.some(isWrite) && !Object.keys(instance).every(isOwnWork);
    return wasFilled ? undefined : { reason: 'handed-over', member: fetcher.name };
  };
}

/** `keep(this, cents)` or `stateOf(this).cents = cents`. In `byId.set(id, this)` the instance is what is kept. */
function mayDeposit(call: Handover): boolean {
  const hasMoreToKeep = call.argumentCount > (call.isSubject ? 1 : 2);
  const fillsSlot = call.result === 'filled' && call.argumentCount === 1;
  return !isBorrowed(call) && (fillsSlot || (call.result === 'dropped' && hasMoreToKeep));
}

/** Maps have a rule of their own, and what a caller's object knows about the instance is that object's state. */
function mayFetch(call: Handover): boolean {
  return !isLookup(call) && !isWrite(call) && !isBorrowed(call) && !call.goesToCaller;
}

/** `Base.call(this, …)` runs a function as one of the instance's own. */
function isBorrowed({ method, isSubject }: Handover): boolean {
  return isSubject && (method === 'call' || method === 'apply');
}

/** The routines that a reader runs. Another reader is left out, since it is tried by itself. */
function reachedFrom(reader: string, routines: readonly Routine[], readers: ReadonlySet<string>): Routine[] {
  const names = new Set([reader]);
  const reached: Routine[] = [];
  for (const name of names) {
    for (const routine of routines.filter((each) => each.name === name && !isConstructor(each))) {
      reached.push(routine);
      for (const used of routine.uses) if (!readers.has(used)) names.add(used);
    }
  }
  return reached;
}

function isConstructor({ name }: Routine): boolean {
  return name === 'constructor';
}

function handoversIn(routines: readonly Routine[]): Handover[] {
  return routines.flatMap(({ handovers }) => handovers);
}

function isLookup({ method, argumentCount }: Handover): boolean {
  return (method === 'get' || method === 'has') && argumentCount === 1;
}

function isWrite({ method, argumentCount }: Handover): boolean {
  return (method === 'set' && argumentCount === 2) || (method === 'add' && argumentCount === 1);
}
