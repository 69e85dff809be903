// ORMs take `{ name: 'ASC', age: 'DESC' }` to mean "by name, then by age". Only in such an object does the order of
// the properties say something, so only there does a key keep it.
import { builtInOf, isObject } from '../../base/kind.js';

const DIRECTION_IN_WORDS = /^(?:asc|desc)(?:end(?:ing)?)?(?:[ _]nulls[ _](?:first|last))?$/i;
/** These fields only qualify a direction, as in Prisma's `{ sort: 'asc', nulls: 'last' }` and MongoDB's text score. */
const QUALIFIERS = new Set(['nulls', '$meta']);
const FIELD_FOR_SORTING = /^\$?(?:sort|order)(?:_?by|ing)?$/i;
/** Where a 1 is most likely the number one: in paging, in filters, and in ids other than MongoDB's own `_id`. */
const FIELD_FOR_A_NUMBER = /^(?:page\w*|per_?[pP]age|limit|offset|skip|take|size|where|filter|id|\w+(?:Id|ID|_id))$/;
/** Far more relations than a query sorts through. It also ends the walk of a cycle. */
const DEEPEST = 8;

/**
 * Whether an object gives directions for several columns, and holds nothing else. `field` is the name under which its
 * parent holds it, and is empty for an argument itself.
 */
export function isSortOrder(object: object, field: string): boolean {
  // Every hit with an object argument comes here, and most show at a glance that they sort nothing.
  for (const name in object) if (!mayBeDirection(object[name as keyof object], name)) return false;
  const names: string[] = [];
  const directions: string[] = [];
  for (const name of Object.keys(object)) {
    const before = directions.length;
    if (!collectDirections(object, name, directions, DEEPEST)) return false;
    if (directions.length > before && name !== 'nulls') names.push(name);
  }
  if (names.length < 2) return false;
  if (!directions.includes('1') || FIELD_FOR_SORTING.test(field)) return true;

  // MongoDB's directions are 1 and -1, but `{ userId: 1, page: 1 }` and `{ page: 1, limit: -1 }` sort nothing.
  const isNumber = (name: string): boolean => FIELD_FOR_A_NUMBER.test(name);
  if (directions.includes('-1')) return !names.every((name) => isNumber(name) || FIELD_FOR_SORTING.test(name));
  const isOne = (name: string): boolean => [1, '1'].includes(Reflect.get(object, name));
  return field === '' && names.every(isOne) && !names.some(isNumber);
}

/** Collects the leaves under one field. False at the first that is no direction. An empty field has none. */
function collectDirections(holder: object, name: string, directions: string[], depthLeft: number): boolean {
  const value: unknown = holder[name as keyof object];
  if (isObject(value)) {
    if (depthLeft === 0 || builtInOf(value) !== 'Object') return false;
    return Object.keys(value).every((inner) => collectDirections(value, inner, directions, depthLeft - 1));
  }
  if (!mayBeDirection(value, name)) return false;
  if (!isEmpty(value)) directions.push(String(value));
  return true;
}

function mayBeDirection(value: unknown, name: string): boolean {
  return isObject(value) || isEmpty(value) || isDirection(value) || QUALIFIERS.has(name);
}

function isEmpty(value: unknown): boolean {
  return value === undefined || value === null || value === '';
}

/** A query string gives the numbers as text. */
function isDirection(leaf: unknown): boolean {
  if (typeof leaf !== 'string') return leaf === 1 || leaf === -1;
  return leaf === '1' || leaf === '-1' || DIRECTION_IN_WORDS.test(leaf);
}
