import { MemcachedError } from '../base/errors.js';
import { classNameOf } from '../base/kind.js';
import { TWIN } from './class-registry.js';
import { hiddenStateOf, INHERITED, LIVE, PENDING } from './hidden-state.js';

/** One step from a value to a part of it: an index, a key, or `undefined` for a member of a Map or a Set. */
export type Step = number | string | undefined;

/** Where in a value something is. */
export interface Place {
  path: readonly Step[];
  /** The instances on the way there, outermost first. */
  owners: readonly object[];
}

/** The error for a part of a value that would not come back as it is. The reason reads on from "because". */
export function refusal(culprit: unknown, reason: string, { path, owners }: Place, wayOut?: string): MemcachedError {
  const name = typeof culprit === 'object' && culprit !== null ? nameOf(culprit) : undefined;
  const what = name === undefined || reason === INHERITED ? 'The value' : `The instance of ${name}`;
  const where = path.length > 0 ? ` at ${showPath(path)}` : '';
  const advice = wayOut ?? adviceFor(name === undefined ? undefined : (culprit as object), reason, owners);
  return new MemcachedError('CODEC', `${what}${where} cannot be cached, because ${reason}. ${advice}.`);
}

/** Such as `rows[0].price`. A key that is not a plain name may be a user's data, so it is not shown. */
export function showPath(path: readonly Step[]): string {
  const steps = path.map((step) => {
    if (typeof step === 'number') return `[${step}]`;
    return step !== undefined && /^[A-Za-z_$][\w$]{0,39}$/.test(step) ? `.${step}` : '[…]';
  });
  return steps.join('').replace(/^\./, '');
}

function adviceFor(instance: object | undefined, reason: string, owners: readonly object[]): string {
  // What is wrong deep inside an ORM's object is no business of its user, who needs advice on the object as a whole.
  const serializable = owners.find(hasJsonForm);
  if (serializable) return adviceOn(serializable);
  if (reason === PENDING) return 'Await it, and cache its result';
  if (reason === TWIN) return 'Give each a name of its own: classes: { First: OneClass, Second: TheOther }';
  const isStorable = instance && reason !== LIVE && reason !== INHERITED;
  const subject = isStorable ? instance : owners.at(-1);
  return subject ? adviceOn(subject) : 'Leave it out, and cache only data';
}

function adviceOn(instance: object): string {
  const name = nameOf(instance);
  const codec = `how to store it with classes: [{ type: ${name?.includes(' ') ? 'ItsClass' : name}, encode, decode }]`;
  // Database drivers return their rows in subclasses of Array that they do not export, and that so cannot be listed.
  if (Array.isArray(instance)) return `Copy it into a plain array with Array.from, or say ${codec}`;
  return hasJsonForm(instance) ? `Cache the JSON form with as: 'json', or say ${codec}` : `Say ${codec}`;
}

function hasJsonForm(instance: object): boolean {
  return typeof Reflect.get(instance, 'toJSON') === 'function' && hiddenStateOf(instance) !== LIVE;
}

function nameOf(value: object): string | undefined {
  // The class of every Mongoose document is called `model`.
  const modelName: unknown = Object.getPrototypeOf(value)?.constructor?.modelName;
  return typeof modelName === 'string' ? modelName : classNameOf(value);
}
