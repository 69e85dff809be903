// ORMs take `{ name: 'ASC', age: 'DESC' }` to mean "by name, then by age". Only in such an object does the order of
// the properties say something, so only there does a key keep it.
import { builtInOf } from '../../base/kind.js';

const DIRECTION_IN_WORDS = /^(?:asc|desc)(?:ending)?(?:[ _]nulls[ _](?:first|last))?$/i;
/** These fields only qualify a direction, as in Prisma's `{ sort: 'asc', nulls: 'last' }` and MongoDB's text score. */
const QUALIFIERS = new Set(['nulls', '$meta']);
const FIELD_FOR_SORTING = /^\$?(?:sort|order)(?:_?by|ing)?$/i;
/** Far more relations than a query sorts through. It also ends the walk of a cycle. */
const DEEPEST = 8;

/**
 * Whether all of an object's leaves are sort directions. `field` is the name under which its parent holds it.
 *
 * MongoDB's directions are 1 and -1, but `{ userId: 1, page: 1 }` and `{ page: 1, order: 'ASC' }` sort nothing. So a 1
 * counts only beside a -1, or under a field such as `sort`.
 */
export function isSortOrder(object: object, field: string): boolean {
  const directions: string[] = [];
  if (!collectDirections(object, directions, DEEPEST) || directions.length < 2) return false;
  return !directions.includes('1') || directions.includes('-1') || FIELD_FOR_SORTING.test(field);
}

/** False at the first leaf that is no direction. */
function collectDirections(object: object, directions: string[], depthLeft: number): boolean {
  return Object.keys(object).every((name) => {
    const value: unknown = object[name as keyof object];
    if (value === undefined) return true;
    if (typeof value === 'object' && value !== null)
      return depthLeft > 0 && builtInOf(value) === 'Object' && collectDirections(value, directions, depthLeft - 1);
    if (!isDirection(value) && !QUALIFIERS.has(name)) return false;
    directions.push(String(value));
    return true;
  });
}

/** A query string gives the numbers as text. */
function isDirection(leaf: unknown): boolean {
  if (typeof leaf !== 'string') return leaf === 1 || leaf === -1;
  return leaf === '1' || leaf === '-1' || DIRECTION_IN_WORDS.test(leaf);
}
