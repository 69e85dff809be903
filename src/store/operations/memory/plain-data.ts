// Copying plain data with a recursive function is several times quicker than decoding it, or than structuredClone.

/** Rough sizes on V8's heap. Text is counted at two bytes a character, which is the most that it takes. */
const BYTES = { object: 56, field: 16, date: 96, text: 24 };
const DEEPEST = 64;

/**
 * About how many bytes a value takes, or `undefined` if `copyOf` would not copy it exactly. It copies only trees of
 * plain objects, arrays, dates and primitives, in which no object occurs twice.
 */
export function sizeOfPlainData(value: unknown, seen: Set<object> = new Set(), depth = 0): number | undefined {
  if (typeof value === 'string') return BYTES.text + 2 * value.length;
  if (typeof value !== 'object' || value === null) return 0;
  if (depth > DEEPEST || seen.has(value)) return undefined;
  seen.add(value);
  const prototype: unknown = Object.getPrototypeOf(value);
  const keys = Reflect.ownKeys(value);
  if (prototype === Date.prototype) return keys.length === 0 ? BYTES.date : undefined;
  // An array's keys are its indices and `length`, unless it has holes or fields.
  const isDenseArray = prototype === Array.prototype && keys.length === (value as unknown[]).length + 1;
  if (!isDenseArray && prototype !== Object.prototype) return undefined;
  let size = BYTES.object;
  for (const key of keys) {
    const member = typeof key === 'symbol' ? undefined : sizeOfPlainData(value[key as keyof object], seen, depth + 1);
    if (member === undefined) return undefined;
    size += BYTES.field + member;
  }
  return size;
}

export function copyOf(value: unknown): unknown {
  return typeof value === 'object' && value !== null ? copyOfObject(value) : value;
}

function copyOfObject(source: object): object {
  if (Array.isArray(source)) {
    const copy: unknown[] = source.slice();
    for (let at = 0; at < copy.length; at++) {
      const member = copy[at];
      if (typeof member === 'object' && member !== null) copy[at] = copyOfObject(member);
    }
    return copy;
  }
  if (source instanceof Date) return new Date(source.getTime());
  const copy: Record<string, unknown> = { ...source };
  for (const key in copy) {
    const member = copy[key];
    if (typeof member === 'object' && member !== null && Object.hasOwn(copy, key)) copy[key] = copyOfObject(member);
  }
  return copy;
}
