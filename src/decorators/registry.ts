// Which cached methods a class has, so that other decorators and `evict` can find one by its name.
import { MemcachedError, show } from '../base/errors.js';
import { prototypeChain } from '../base/kind.js';
import type { CachedMethod } from './cached-method.js';
import { classOf } from './class-of.js';
import type { Declaration } from './keys/key-prefix.js';

/** On a prototype or class: its cached methods in the order of their registration, each with its declarer. */
const CACHED_METHODS = Symbol.for('memcached-ring.cachedMethods');

export function register(method: CachedMethod, holder: object, declarer: object | undefined): void {
  if (!registeredOn(holder)) Object.defineProperty(holder, CACHED_METHODS, { value: new Map() });
  registeredOn(holder)!.set(method, declarer);
}

/** The cached methods of an instance, each override before the method that it overrides. */
export function cachedMethodsOf(instance: object): CachedMethod[] {
  const methods = prototypeChain(instance).flatMap((holder) => [...(registeredOn(holder)?.keys() ?? [])].reverse());
  return [...new Set(methods)];
}

/** Those of one name. There are several if a method is overridden, or has `@Cacheable` twice. */
export function cachedMethodsNamed(instance: object, member: string): [CachedMethod, ...CachedMethod[]] {
  const [first, ...others] = cachedMethodsOf(instance).filter((method) => method.member === member);
  if (first) return [first, ...others];
  const message = `${classOf(instance).name} has no method ${show(member)} with @Cacheable. Check its name.`;
  throw new MemcachedError('INVALID_ARGUMENT', message);
}

export function declarationOf(method: CachedMethod, instance: object): Declaration {
  const registered = prototypeChain(instance)
    .map(registeredOn)
    .find((methods) => methods?.has(method));
  const namesakes = [...(registered?.keys() ?? [method])].filter(({ member }) => member === method.member);
  return { declarer: registered?.get(method), ordinal: namesakes.indexOf(method) };
}

function registeredOn(holder: object): Map<CachedMethod, object | undefined> | undefined {
  return Object.getOwnPropertyDescriptor(holder, CACHED_METHODS)?.value;
}
