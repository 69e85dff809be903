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
  try {
    const text: string | undefined = JSON.stringify(value, withoutExcluded);
    const json: unknown = text === undefined ? undefined : JSON.parse(text);
    leaveOutExcluded(json, value, { path: [] });
    return json;
  } catch (cause) {
    if (cause instanceof MemcachedError && cause.code === 'CODEC') throw cause;
    // The message of a `toJSON` or a getter may quote the value, so it is left out of ours.
    const message =
      "The value cannot be cached with as: 'json', because it has a cycle, a BigInt, or a toJSON or getter that throws. " +
      "Leave that part out, or use as: 'value'.";
    throw new MemcachedError('CODEC', message, { cause });
  }
}

/** Catches every instance that `JSON.stringify` meets, including those that a `toJSON` hands it. */
function withoutExcluded(this: object, field: string, member: unknown): unknown {
  const type = typeOf(this);
  if (!type) return member;
  const exclusions = exclusionsOf(type);
  if (!exclusions) throw refusalInBundle(this, []);
  return exclusions.hides(field) ? undefined : member;
}

/** Where one part of the JSON is. */
interface Position {
  path: readonly Step[];
  /** The exclusions of the nearest instance around it. */
  enclosing?: Exclusions | undefined;
  /** The exclusions of the class that `@Type()` names for it. */
  declared?: Exclusions | undefined;
}

/**
 * Goes through the JSON and the original side by side. The replacer is not enough, because the `toJSON` of an ORM
 * converts related entities too, so the replacer never sees their classes.
 */
function leaveOutExcluded(json: unknown, original: unknown, position: Position): void {
  if (Array.isArray(json)) leaveOutOfItems(json, original, position);
  else if (isObject(json)) leaveOutOfFields(json, original, position);
}

function leaveOutOfItems(json: unknown[], original: unknown, { path, enclosing, declared }: Position): void {
  if (!json.some(isObject)) return;
  // An ORM's collection is an array in JSON.
  const items = isObject(original) && Symbol.iterator in original ? [...(original as Iterable<unknown>)] : [];
  const isInStep = items.length === json.length;
  const around = exclusionsOn(original, path) ?? enclosing;
  for (const [index, item] of json.entries()) {
    leaveOutExcluded(item, isInStep ? items[index] : undefined, {
      path: [...path, index],
      enclosing: around,
      declared,
    });
  }
}

function leaveOutOfFields(json: Record<string, unknown>, original: unknown, position: Position): void {
  const { path, declared } = position;
  for (const field of Object.keys(json)) {
    const owner = ownerOf(field, original);
    const own = exclusionsOn(owner ?? original, path);
    const enclosing = own ?? position.enclosing;
    if (own?.hides(field) || declared?.hides(field)) delete json[field];
    else if (!owner && enclosing?.isHiddenSomewhere(field)) {
      throw refusal([...path, field], 'a toJSON made this field, and it has the name of one with @Exclude()');
    } else if (isObject(json[field])) {
      leaveOutExcluded(json[field], owner?.[field], {
        path: [...path, field],
        enclosing,
        declared: own?.declaredFor(field, owner) ?? declared?.declaredFor(field, owner),
      });
    }
  }
}

/** The object that a field of the JSON came from: the original, or the entity that it wraps, as a reference does. */
function ownerOf(field: string, original: unknown): Record<string, unknown> | undefined {
  if (!isObject(original)) return undefined;
  const wrapped = typeof original.unwrap === 'function' ? Object.values(original).filter(isObject) : [];
  return [...wrapped, original].find((candidate) => field in candidate);
}

function exclusionsOn(original: unknown, path: readonly Step[]): Exclusions | undefined {
  const type = typeOf(original);
  if (!type) return undefined;
  const exclusions = exclusionsOf(type);
  if (!exclusions) throw refusalInBundle(original as object, path);
  return exclusions;
}

/** The class of an instance. Plain objects, arrays and bytes have none that could exclude a field. */
function typeOf(value: unknown): object | undefined {
  if (!isObject(value) || Array.isArray(value) || ArrayBuffer.isView(value)) return undefined;
  return classNameOf(value) === undefined ? undefined : Object.getPrototypeOf(value).constructor;
}

function refusalInBundle(instance: object, path: readonly Step[]): MemcachedError {
  return refusal(path, `in a bundle it cannot be seen whether ${classNameOf(instance)} has fields with @Exclude()`);
}

function refusal(path: readonly Step[], reason: string): MemcachedError {
  const where = path.length > 0 ? ` at ${showPath(path)}` : '';
  return new MemcachedError(
    'CODEC',
    `The value${where} cannot be cached with as: 'json', because ${reason}. ` +
      'Convert it to plain data yourself, with its toJSON() or with instanceToPlain().',
  );
}
