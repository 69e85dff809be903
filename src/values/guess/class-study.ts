// Guesses from a class's source whether its instances keep state outside their fields. JavaScript cannot list an
// object's private fields, nor the WeakMaps that have it as a key. But state can get into a WeakMap only if the class
// hands `this` to outside code, and compilers turn `#cents` into just that. So the rules here look for such handovers.
import { EventEmitter } from 'node:events';
import type { Verdict } from '../reasons.js';
import { constructorOf, linksOf, membersOf, sourceOf } from '../reflection.js';
import { type Handover, isNative, type Routine, routinesOf } from './source.js';

/** What holds for every instance of a class. */
export interface ClassStudy {
  verdict: Verdict | undefined;
  /** The getters and conversions, which by convention only read, and so can be tried on a copy. */
  readers: Set<string>;
  /** The readers that pass the instance to outside code, and so might answer differently on a copy. */
  suspects: Set<string>;
  /** The readers that turned out to do more than read, and are not run again. */
  untriable: Set<string>;
}

/** The only methods that are ever tried. Any other might save or delete something. */
export const CONVERSIONS: readonly string[] = ['toJSON', 'toString', 'valueOf'];
/** A getter that gives a promise, such as a lazy relation of TypeORM, would start a query. */
const STARTS_WORK = /\bPromise\b|\.then\(/;
/** What `fetch` and web streams are made of. They are no event emitters, but are just as live. */
const WEB_STREAMS = /^(?:Request|Response|(?:Readable|Writable|Transform)Stream)$/;
/** What tsc, Babel, swc and esbuild call their helpers for private fields, until a minifier renames them. */
const COMPILER_HELPER = /\b_+(?:class_?)?private/i;

/** What can be said about the class of an instance without its source. */
export function glanceAt(instance: object): ClassStudy {
  const { verdict, readers } = outline(linksOf(Object.getPrototypeOf(instance)));
  // Trying the getter of a lazy relation would start a query. Without its source, the only sign of one is that TypeORM
  // repeats it on each entity.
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
  const routines = byLink.flat();
  const sharing = byLink.flatMap(sharingWithConstructor);
  if (routines.some(({ usesPrivateMember }) => usesPrivateMember) || sharing.some(isCompilerHelper)) {
    return only({ reason: 'private-fields' });
  }
  const reach = (reader: string): Routine[] => reachedFrom(reader, routines, readers);
  const suspects = new Set([...readers].filter((reader) => reach(reader).some(({ letsOut }) => letsOut)));
  const tried = new Set([...suspects].flatMap(reach));
  // A reader passes its own arguments to a method, so trying the reader says little about other arguments.
  const isTried = (routine: Routine): boolean => tried.has(routine) && !routine.hasParameters;
  if (byLink.some((own) => keepsStateInMap(own, isTried))) return only({ reason: 'weak-map' });
  return { verdict: sharing.length > 0 ? { reason: 'like-private-fields' } : undefined, readers, suspects, untriable };
}

function isBuiltIn(link: object): boolean {
  const type = constructorOf(link);
  // The prototype of an iterator or a generator has no constructor. A bound function shows as native too, but nameless.
  const sources = type ? [sourceOf(type)] : membersOf(link).map(([, member]) => sourceOf(member));
  return sources.some((source) => isNative(source) && !source.startsWith('function ()'));
}

/**
 * The calls that pass `this` together with an outside variable that the constructor also passes. A private field looks
 * like that once it is compiled and minified, but so does a harmless `validate(this, schema)`.
 */
function sharingWithConstructor(routines: readonly Routine[]): Handover[] {
  const initialised = handoversIn(routines.filter(isConstructor))
    .filter(({ isDropped }) => isDropped)
    .flatMap((call) => (isWrite(call) ? [call.receiver] : call.outsiders));
  return handoversIn(routines.filter((routine) => !isConstructor(routine))).filter(({ outsiders }) =>
    outsiders.some((name) => initialised.includes(name)),
  );
}

function isCompilerHelper({ callee }: Handover): boolean {
  return COMPILER_HELPER.test(callee);
}

/**
 * Whether a member uses the instance as the key of a map. A map that only caches what the fields can give again does
 * not count, such as the one in which MongoDB's ObjectId keeps its hex text. It is known by this: each member that
 * reads it also fills it.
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
  // A class may only write, and leave the reading to a helper whose source we cannot see.
  const writes = handoversIn(routines.filter((routine) => !isTried(routine))).filter(isWriteUnderInstance);
  return [...handoversIn(routines).filter(isLookup), ...writes].some((call) => !isMemo(call.receiver));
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

/**
 * True for `tenants.set(this, name)`. It is false for `byId.set(id, this)`, and for a map that the caller passed in.
 */
function isWriteUnderInstance(call: Handover): boolean {
  return call.method === 'set' && isWrite(call) && call.isSubject && call.isToOutsider && call.isDropped;
}
