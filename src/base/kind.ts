/** The built-in types that are cached as they are. */
const BUILT_INS: ReadonlySet<string> = new Set(
  `Array Date Map Set RegExp URL URLSearchParams Number String Boolean BigInt Buffer ArrayBuffer DataView
  Int8Array Uint8Array Uint8ClampedArray Int16Array Uint16Array Int32Array Uint32Array
  Float16Array Float32Array Float64Array BigInt64Array BigUint64Array`.split(/\s+/),
);

export function isObject(value: unknown): value is Record<string | number, unknown> {
  return typeof value === 'object' && value !== null;
}

/**
 * `'plain'` for a plain object, the name of a built-in type that is cached as it is, or else `'instance'`. A built-in
 * type with any other prototype than its own is an instance, since a copy would lack that prototype.
 */
export function kindOf(value: object): string {
  const kind = namedKindOf(value);
  return kind === 'plain' || Object.hasOwn(Object.getPrototypeOf(value), 'constructor') ? kind : 'instance';
}

/** `kindOf` by the name of the class alone. Names are the same in every realm, and under Jest there are two. */
export function namedKindOf(value: object): string {
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype) return 'plain';
  if (prototype === Array.prototype && Array.isArray(value)) return 'Array';
  const name = classNameOf(value);
  if (name === undefined) return 'plain';
  if (!BUILT_INS.has(name)) return 'instance';
  return (name === 'Buffer' ? ArrayBuffer.isView(value) : name === builtInOf(value)) ? name : 'instance';
}

/** Whether a class is or extends a built-in type that keeps its state where no field shows it. */
export function extendsBuiltIn(prototype: object): boolean {
  return [...BUILT_INS, 'Error', 'Promise', 'WeakMap', 'WeakSet'].some((name) =>
    prototypeChain(prototype).includes(Reflect.get(globalThis, name)?.prototype),
  );
}

/** The name of an object's class, or `undefined` for a plain object of any realm. */
export function classNameOf(value: object): string | undefined {
  const prototype: object | null = Object.getPrototypeOf(value);
  if (prototype === null || isRootPrototype(prototype)) return undefined;
  // Fake timers put a subclass of another name in its place.
  if (prototype === Date.prototype) return 'Date';
  const name: unknown = prototype.constructor?.name;
  return typeof name === 'string' && name !== '' ? name : 'an unnamed class';
}

/** The `Object.prototype` of any realm, or an empty object that stands in for it, as in parsers of query strings. */
export function isRootPrototype(prototype: object): boolean {
  if (Object.getPrototypeOf(prototype) !== null) return false;
  return prototype.constructor ? prototype.constructor.name === 'Object' : Object.keys(prototype).length === 0;
}

/** The built-in type that an object is or extends, such as `'Map'`; `'Object'` for the rest. It holds across realms. */
export function builtInOf(value: object): string {
  return Object.prototype.toString.call(value).slice('[object '.length, -1);
}

/** The object, then each of its prototypes. */
export function prototypeChain(value: object | null | undefined): object[] {
  return value ? [value, ...prototypeChain(Object.getPrototypeOf(value))] : [];
}
