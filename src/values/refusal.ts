import { MemcachedError } from '../base/errors.js';
import { classNameOf, isObject, kindOf } from '../base/kind.js';
import { explain, type Reason, type Verdict } from './reasons.js';
import { constructorOf, heldClassOf } from './reflection.js';

/** One step from a value to a part of it: an index, a key, or `undefined` for a member of a Map or a Set. */
export type Step = number | string | undefined;

/** Where in a value something is. */
export interface Place {
  path: readonly Step[];
  /** The objects on the way there, outermost first. */
  holders: readonly object[];
}

const TOP: Place = { path: [], holders: [] };
const LONGEST_PATH = 12;

/** The advice for the reasons that have one way out, wherever in the value they turn up. */
const FIXED_ADVICE: Partial<Record<Reason, string>> = {
  twin: 'Give each a name of its own: classes: { First: OneClass, Second: TheOther }',
  'encode-cycle': 'Have encode leave that reference out',
  'too-deep': 'Cache it as a flat list, in which each item names its parent',
  'too-large': 'Cache it in parts',
  'too-repetitive': "Use as: 'value', which stores each object once",
};

/** The error for a part of a value that would not come back as it is. */
export function refusal(verdict: Verdict, culprit?: unknown, { path, holders }: Place = TOP): MemcachedError {
  const object = isObject(culprit) ? culprit : undefined;
  const name = object && typeNameOf(object);
  const what = name === undefined ? 'The value' : `The instance of ${name}`;
  const where = path.length > 0 ? ` at ${showPath(path)}` : '';
  const advice = FIXED_ADVICE[verdict.reason] ?? adviceFor(verdict.reason, object, holders);
  return new MemcachedError('CODEC', `${what}${where} cannot be cached, because ${explain(verdict)}. ${advice}.`);
}

/** Such as `rows[0].price`. A key that is not a plain name may be a user's data, so it is not shown. */
export function showPath(path: readonly Step[]): string {
  const steps = path.slice(0, LONGEST_PATH).map((step) => {
    if (typeof step === 'number') return `[${step}]`;
    return step !== undefined && /^[A-Za-z_$][\w$]{0,39}$/.test(step) ? `.${step}` : '[…]';
  });
  return steps.join('').replace(/^\./, '') + (path.length > LONGEST_PATH ? '…' : '');
}

export function isStackOverflow(error: unknown): boolean {
  return isObject(error) && error.name === 'RangeError' && /call stack/.test(String(error.message));
}

function adviceFor(reason: Reason, culprit: object | undefined, holders: readonly object[]): string {
  if (reason === 'unlisted' || reason === 'too-varied') return `List its class: ${listingOf(culprit!)}`;
  // A user cannot mend what is deep inside a library's object, so the advice is about that object as a whole.
  const whole = holders.find(hasJsonValue);
  if (whole) return adviceOn(whole);
  if (reason === 'promise') return 'Await it, and cache its result';
  const owner = holders.findLast((holder) => kindOf(holder) === 'instance');
  if (reason === 'like-private-fields' || reason === 'unparsed') {
    return `If its fields are its whole state, list it: ${listingOf(culprit!)}. If not, say ${codecFor(culprit!)}`;
  }
  const canBeStored = culprit && kindOf(culprit) === 'instance' && reason !== 'live' && reason !== 'no-class';
  if (canBeStored || owner) return adviceOn(canBeStored ? culprit : owner!);
  if (reason === 'live')
    return 'Leave it out, and cache the data that you read from it, such as the body of a response';
  if (reason === 'added-fields') return 'Put it and those fields in a plain object';
  if (reason === 'no-class') return 'Leave it out, or copy what you need of it into a plain object';
  const holder = culprit ?? holders.at(-1);
  const isPlain = holder && kindOf(holder) === 'plain';
  return isPlain ? `Leave it out, as the option as: 'json' does, or say ${codecFor(holder)}` : 'Leave it out';
}

function adviceOn(object: object): string {
  const codec = codecFor(object);
  // Database drivers return their rows in subclasses of Array.
  if (Array.isArray(object)) return `Copy it into a plain array with Array.from, or say ${codec}`;
  return hasJsonValue(object) ? `Cache the JSON form with as: 'json', or say ${codec}` : `Say ${codec}`;
}

function codecFor(object: object): string {
  const name = typeNameOf(object);
  return name === undefined
    ? 'how to recognise and store its object with classes: [{ name, test, encode, decode }]'
    : `how to store it with classes: [{ type: ${name}, encode, decode }] ` +
        '(with name and test in place of type, if you cannot import the class)';
}

function listingOf(instance: object): string {
  return `classes: [${typeNameOf(instance) ?? 'ItsClass'}]`;
}

function hasJsonValue(object: object): boolean {
  return typeof Reflect.get(object, 'toJSON') === 'function';
}

/** The name under which a program would import an object's class. An object from a factory has none. */
function typeNameOf(object: object): string | undefined {
  if (kindOf(object) === 'plain') return undefined;
  const type = heldClassOf(object) ?? constructorOf(Object.getPrototypeOf(object));
  // The class of every Mongoose document is called `model`.
  const modelName: unknown = Object.getPrototypeOf(object).constructor?.modelName;
  if (typeof modelName === 'string') return modelName;
  return type && (kindOf(object) === 'instance' ? type.name || 'ItsClass' : classNameOf(object));
}
