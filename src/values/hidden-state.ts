import { EventEmitter } from 'node:events';
import { types } from 'node:util';
import { constructorOf, linksOf, memberSourcesOf, sourceOf } from './class-identity.js';
import { readerOfOutsideState } from './copy-check.js';
import { usesMapOfInstances, usesPrivateFields } from './private-state.js';

/** The reason for a socket, a stream, a request, a response or a database client. No copy of one is of any use. */
export const LIVE = 'it is a live object, such as a connection, a stream or a request';
export const INHERITED = 'it inherits from an object that is not a class';
const INTERNAL_SLOTS = 'it is or extends a built-in type, whose state is internal';
export const PENDING = 'it is a promise';
export const PRIVATE = 'it has private fields';
export const PROXY = 'it is a proxy';

/** A bound function shows as native code too, but has no name there. */
const NATIVE_FUNCTION = /^function [^(]+\(\) \{\s*\[native code\]\s*\}$/;

/** What is wrong with every instance that has a prototype; `null` if nothing is. */
const verdicts = new WeakMap<object, string | null>();

/**
 * Why a copy of this one object's own enumerable fields, with the same prototype, would lose state. The reason reads
 * on from "because". The objects in those fields are not looked at.
 */
export function hiddenStateOf(instance: object): string | undefined {
  if (types.isProxy(instance)) return PROXY;
  const prototype: object | null = Object.getPrototypeOf(instance);
  if (prototype === null) return hiddenPropertyOf(instance);
  let verdict = verdicts.get(prototype);
  if (verdict === undefined) {
    verdict = hiddenInClass(prototype);
    if (verdict === undefined) {
      // Getters are run only on an instance that nothing else speaks against.
      const property = hiddenPropertyOf(instance);
      if (property) return property;
      const reader = readerOfOutsideState(instance, 'failures');
      verdict = reader === undefined ? null : `its ${reader} depends on state outside its fields`;
    }
    verdicts.set(prototype, verdict);
  }
  return verdict ?? hiddenPropertyOf(instance);
}

/** Whether an instance holds its class in a field, as those of decimal.js and big.js do. */
export function holdsItsConstructor(instance: object): boolean {
  return (
    Object.hasOwn(instance, 'constructor') && constructorOf(instance)?.prototype === Object.getPrototypeOf(instance)
  );
}

function hiddenInClass(prototype: object): string | undefined {
  const links = linksOf(prototype);
  if (links.some(types.isProxy)) return PROXY;
  if (links.includes(EventEmitter.prototype)) return LIVE;
  // Such as a query that runs when it is awaited.
  if (links.some((link) => Object.hasOwn(link, 'then'))) return PENDING;
  if (links.some(isBuiltIn)) return INTERNAL_SLOTS;
  if (links.length > 0 && memberSourcesOf(prototype).length === 0) return INHERITED;
  if (links.some(usesPrivateFields)) return PRIVATE;
  return links.some(usesMapOfInstances) ? 'it keeps private fields or other state in a WeakMap' : undefined;
}

function isBuiltIn(link: object): boolean {
  const type = constructorOf(link);
  // The prototype of an iterator or a generator has no constructor.
  const sources = type ? [sourceOf(type)] : memberSourcesOf(link);
  return sources.some((source) => NATIVE_FUNCTION.test(source));
}

function hiddenPropertyOf(instance: object): string | undefined {
  for (const key of Reflect.ownKeys(instance)) {
    if (typeof key === 'symbol') return `it has the hidden property ${key.toString()}`;
    const property = Object.getOwnPropertyDescriptor(instance, key)!;
    if (!property.enumerable && repeatsInheritedGetter(instance, key, property)) continue;
    if (!property.enumerable) return `it has the hidden property ${key}`;
    if (!('value' in property)) return `its field ${key} is a getter or a setter`;
    if (typeof property.value === 'function' && !(key === 'constructor' && holdsItsConstructor(instance))) {
      return `its field ${key} is a function`;
    }
  }
  return undefined;
}

/** TypeORM puts the getter of a lazy relation on the class, and again on each entity. A copy uses that of the class. */
function repeatsInheritedGetter(instance: object, key: string, { get }: PropertyDescriptor): boolean {
  const inherited = linksOf(instance)
    .slice(1)
    .map((link) => Object.getOwnPropertyDescriptor(link, key))
    .find(Boolean);
  return get !== undefined && sourceOf(get) === sourceOf(inherited?.get);
}
