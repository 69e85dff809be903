// What JavaScript tells about a class and its instances.
import { isObject, isRootPrototype, prototypeChain } from '../base/kind.js';

/** Any class, abstract or not. */
export type Class = abstract new (...args: never[]) => unknown;

const constants = new WeakMap<object, Map<unknown, string>>();

/** A prototype and its bases, without the `Object.prototype` of any realm. */
export function linksOf(prototype: object): object[] {
  return prototypeChain(prototype).filter((link) => !(link.constructor && isRootPrototype(link)));
}

/** The function in an object's own `constructor` property, which `--frozen-intrinsics` turns into a getter. */
export function constructorOf(holder: object): Class | undefined {
  const found: unknown = Object.hasOwn(holder, 'constructor') ? holder.constructor : undefined;
  return typeof found === 'function' ? (found as Class) : undefined;
}

/** The class that an instance holds in a field, as those of decimal.js and big.js do. */
export function heldClassOf(instance: object): Class | undefined {
  const held = constructorOf(instance);
  return held?.prototype === Object.getPrototypeOf(instance) ? held : undefined;
}

export function sourceOf(code: unknown): string {
  return typeof code === 'function' ? Function.prototype.toString.call(code) : '';
}

/** The constructor, methods, getters and setters that are properties of this one prototype, each with its key. */
export function membersOf(link: object): [string | symbol, unknown][] {
  return Reflect.ownKeys(link).flatMap((key) =>
    Object.values(Object.getOwnPropertyDescriptor(link, key)!)
      .filter((member) => typeof member === 'function')
      .map((member): [string | symbol, unknown] => [key, member]),
  );
}

/** The instances that a class or its bases hold in static fields, such as `Status.PAID`, each with the field's name. */
export function staticInstancesOf(prototype: object): ReadonlyMap<unknown, string> {
  let found = constants.get(prototype);
  if (!found) {
    found = new Map();
    for (const link of linksOf(prototype)) {
      for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(constructorOf(link) ?? {}))) {
        if (isObject(value) && Object.getPrototypeOf(value) === prototype && !found.has(value)) found.set(value, name);
      }
    }
    constants.set(prototype, found);
  }
  return found;
}

/** Adds a field without running a setter of that name that the object inherits. */
export function defineField(target: object, key: PropertyKey, value: unknown): void {
  Object.defineProperty(target, key, { value, writable: true, enumerable: true, configurable: true });
}

export function areEqual(these: readonly unknown[], those: readonly unknown[]): boolean {
  if (these.length !== those.length) return false;
  for (let index = 0; index < these.length; index++) {
    if (these[index] !== those[index]) return false;
  }
  return true;
}
