/** The name of an object's class, or `undefined` for a plain object of any realm. */
export function classNameOf(value: object): string | undefined {
  const prototype: object | null = Object.getPrototypeOf(value);
  if (prototype === null) return undefined;
  // Fake timers put a subclass of another name in its place.
  if (prototype === Date.prototype) return 'Date';
  const name: unknown = prototype.constructor?.name;
  if (Object.getPrototypeOf(prototype) === null && (name === undefined || name === 'Object')) return undefined;
  return typeof name === 'string' && name !== '' ? name : 'an unnamed class';
}

/** The built-in type that an object is or extends, such as `'Map'`; `'Object'` for the rest. It holds across realms. */
export function builtInOf(value: object): string {
  return Object.prototype.toString.call(value).slice('[object '.length, -1);
}

/** The object, then each of its prototypes. */
export function prototypeChain(value: object | null | undefined): object[] {
  return value ? [value, ...prototypeChain(Object.getPrototypeOf(value))] : [];
}
