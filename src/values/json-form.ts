import { MemcachedError } from '../base/errors.js';
import { classNameOf } from '../base/kind.js';
import { type Exclusions, exclusionsOf } from './exclusions.js';
import { isObject } from './is-object.js';
import { type Step, showPath } from './refusal.js';

/**
 * The value as it would come back from JSON, for `as: 'json'`. A field that class-transformer would keep out of a reply
 * is left out, since nothing could hide it once its class is gone. Throws `CODEC` if there is no such form.
 */
export function toJsonForm(value: unknown): unknown {
  let text: string | undefined;
  try {
    text = JSON.stringify(value, withoutExcluded);
  } catch (cause) {
    // The message of a `toJSON` may quote the value, so it is left out of ours.
    const message =
      "The value cannot be cached with as: 'json', because JSON.stringify fails on it, as on a cycle or a BigInt. " +
      "Leave that part out, or use as: 'value'.";
    throw new MemcachedError('CODEC', message, { cause });
  }
  const json: unknown = text === undefined ? undefined : JSON.parse(text);
  leaveOutExcluded(json, value, undefined, []);
  return json;
}

/** Catches every instance that `JSON.stringify` meets, including those that a `toJSON` hands it. */
function withoutExcluded(this: object, field: string, member: unknown): unknown {
  return classNameOf(this) !== undefined &&
    !Array.isArray(this) &&
    exclusionsOf(Object.getPrototypeOf(this))?.hides(field)
    ? undefined
    : member;
}

/**
 * Goes through the JSON and the original side by side. The replacer is not enough, because the `toJSON` of an ORM
 * converts related entities too, so the replacer never sees their classes.
 */
function leaveOutExcluded(json: unknown, original: unknown, outer: Exclusions | undefined, path: Step[]): void {
  if (!isObject(json)) return;
  const visit = (step: string | number, source: unknown, exclusions: Exclusions | undefined): void => {
    if (isObject(json[step])) leaveOutExcluded(json[step], source, exclusions, [...path, step]);
  };
  if (Array.isArray(json)) {
    // An ORM's collection is an array in JSON.
    const items = isObject(original) && Symbol.iterator in original ? [...(original as Iterable<unknown>)] : [];
    const isInStep = items.length === json.length;
    const exclusions = exclusionsOn(original, path) ?? outer;
    for (const index of json.keys()) visit(index, isInStep ? items[index] : undefined, exclusions);
    return;
  }
  for (const field of Object.keys(json)) {
    const owner = ownerOf(field, original);
    const own = exclusionsOn(owner ?? original, path);
    if (own?.hides(field) && owner) delete json[field];
    else if (!owner && (own ?? outer)?.isHiddenSomewhere(field)) {
      throw refusal([...path, field], 'a toJSON made this field, and it has the name of one with @Exclude()');
    } else visit(field, owner?.[field], own ?? outer);
  }
}

/** The object that a field of the JSON came from: the original, or the entity that it wraps, as a reference does. */
function ownerOf(field: string, original: unknown): Record<string, unknown> | undefined {
  if (!isObject(original)) return undefined;
  const wrapped = typeof original.unwrap === 'function' ? Object.values(original).filter(isObject) : [];
  return [...wrapped, original].find((candidate) => field in candidate);
}

function exclusionsOn(original: unknown, path: readonly Step[]): Exclusions | undefined {
  if (!isObject(original) || Array.isArray(original) || ArrayBuffer.isView(original)) return undefined;
  const name = classNameOf(original);
  if (name === undefined) return undefined;
  const exclusions = exclusionsOf(Object.getPrototypeOf(original));
  if (exclusions) return exclusions;
  throw refusal(path, `in a bundle it cannot be seen whether ${name} has fields with @Exclude()`);
}

function refusal(path: readonly Step[], reason: string): MemcachedError {
  const where = path.length > 0 ? ` at ${showPath(path)}` : '';
  return new MemcachedError(
    'CODEC',
    `The value${where} cannot be cached with as: 'json', because ${reason}. ` +
      'Convert it to plain data yourself, with its toJSON() or with instanceToPlain().',
  );
}
