import { MemcachedError } from '../base/errors.js';

/**
 * The class of an instance, or the class itself for a static method. Compare two of these by their `prototype`,
 * because tracing libraries wrap a class, or the `constructor` of an instance, in a new proxy each time.
 */
export function classOf(instance: object | undefined): { name: string; prototype: object } {
  if (!instance)
    throw new MemcachedError('INVALID_ARGUMENT', 'A cached method was called without its object. Bind it.');
  if (typeof instance === 'function') return instance;
  return (Object.hasOwn(instance, 'constructor') ? instance : Object.getPrototypeOf(instance)).constructor;
}

/** Such as `Users.remove`. A method that was called without its object has only its own name. */
export function fullNameOf(instance: object | undefined, member: string): string {
  return instance ? `${classOf(instance).name}.${member}` : member;
}
