import { isDeepStrictEqual } from 'node:util';
import { type Class, staticInstancesOf } from '../reflection.js';

/** How to make an instance of its stored state. */
export interface Revival {
  /** Set if the state is the fields of an object with this prototype. */
  prototype: object | undefined;
  /** Gets that object, or else the state, and gives the instance. */
  finish: ((state: unknown) => unknown) | undefined;
}

/** Finds the revival for a tag; `undefined` if the class is not known. */
export type FindRevival = (tag: string) => Revival | undefined;

/** What decoding gives for a sound entry that holds a class which this process does not know. */
export class UnknownClass {
  readonly name: string;

  constructor(name: string) {
    this.name = name;
  }
}

export function revivalOfFields(prototype: object, held?: Class): Revival {
  // A function cannot be stored, so the field that holds the class was stored as `null`.
  return { prototype, finish: held && ((instance) => Object.assign(instance as object, { constructor: held })) };
}

/**
 * A static field may be no constant at all, such as `User.current`, and hold something else in this process. So the
 * fields are stored too, and the static instance takes the copy's place only if it is equal to it.
 */
export function revivalOfConstant(name: string, { prototype, finish }: Revival): Revival {
  const [constant] = [...staticInstancesOf(prototype!)].find(([, field]) => field === name) ?? [];
  return {
    prototype,
    finish(fields) {
      const copy = finish ? finish(fields) : fields;
      return isDeepStrictEqual(copy, constant) ? constant : copy;
    },
  };
}
