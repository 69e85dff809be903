import { types } from 'node:util';
import { MemcachedError } from '../../base/errors.js';
import { classNameOf, isObject } from '../../base/kind.js';
import { Budget } from '../budget.js';
import { isStackOverflow, refusal as refusalOf, type Step, showPath } from '../refusal.js';
import { type Exclusions, exclusionsOf } from './exclusions.js';

/** Turns the instances in a value into plain data, as class-transformer's `instanceToPlain` does. */
export type ToPlain = (value: object) => unknown;

/**
 * The value as it would come back from JSON, for `as: 'json'`. Without `toPlain`, a field that class-transformer would
 * keep out of a reply is left out, since nothing could hide it once its class is gone. Throws `CODEC` if there is no
 * such form.
 */
export function toJsonValue(value: unknown, toPlain?: ToPlain): unknown {
  const budget = new Budget();
  function replace(this: object, field: string, member: unknown): unknown {
    if (isObject(member) && !isAffordable(this, field, member, budget)) throw refusalOf({ reason: 'too-repetitive' });
    return toPlain || !isExcluded(this, field) ? member : undefined;
  }
  try {
    const plain = toPlain && isObject(value) ? toPlain(value) : value;
    if (plain !== value && types.isPromise(plain)) {
      throw new MemcachedError('CODEC', 'toPlain must return plain data, and not a promise.');
    }
    const text: string | undefined = JSON.stringify(plain, replace);
    const json: unknown = text === undefined ? undefined : JSON.parse(text);
    if (!toPlain) leaveOutExcluded(json, value, { path: undefined });
    return json;
  } catch (cause) {
    if (cause instanceof MemcachedError && cause.code === 'CODEC') throw cause;
    if (isStackOverflow(cause) && !toPlain) throw refusalOf({ reason: 'too-deep' });
    // The message of a `toJSON` or a getter may quote the value, so it is left out of ours.
    const message =
      "The value cannot be cached with as: 'json', because it has a cycle or a BigInt, or a toJSON, a getter or toPlain " +
      "threw. Leave that part out, or use as: 'value'.";
    throw new MemcachedError('CODEC', message, { cause });
  }
}

/** A `toJSON` makes a new `member` each time, so a repeat can be seen only from the object that the field holds. */
function isAffordable(holder: object, field: string, member: object, budget: Budget): boolean {
  const original: unknown = Object.getOwnPropertyDescriptor(holder, field)?.value;
  if (original === member || !isObject(original)) return budget.allows(member, holder);
  return budget.allows(original, holder) && budget.allows(member, original);
}

/** Catches every instance that `JSON.stringify` meets, including those that a `toJSON` hands it. */
function isExcluded(holder: object, field: string): boolean {
  return exclusionsOn(holder, undefined)?.hides(field) ?? false;
}

/** The steps to one part of the JSON, last first, so that a step deeper copies nothing. */
type Path = { step: Step; before: Path } | undefined;

/** Where one part of the JSON is. */
interface Position {
  path: Path;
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
      path: { step: index, before: path },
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
      throw refusal(
        { step: field, before: path },
        'a toJSON made this field, and it has the name of one with @Exclude()',
      );
    } else if (isObject(json[field])) {
      leaveOutExcluded(json[field], owner?.[field], {
        path: { step: field, before: path },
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

function exclusionsOn(original: unknown, path: Path): Exclusions | undefined {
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

function refusalInBundle(instance: object, path: Path): MemcachedError {
  return refusal(path, `in a bundle it cannot be seen whether ${classNameOf(instance)} has fields with @Exclude()`);
}

function refusal(path: Path, reason: string): MemcachedError {
  const steps: Step[] = [];
  for (let at = path; at; at = at.before) steps.unshift(at.step);
  const where = path ? ` at ${showPath(steps)}` : '';
  return new MemcachedError(
    'CODEC',
    `The value${where} cannot be cached with as: 'json', because ${reason}. ` +
      'Give the store toPlain: instanceToPlain, or toPlain: (value) => value if you do not use class-transformer.',
  );
}
