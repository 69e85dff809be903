import { type Body, FORM } from './body.js';
import { classNameIn, TAG } from './classes/tags.js';
import { decodeBody } from './decode.js';

/** What an entry holds, as far as that can be said without the application's classes. */
export interface Description {
  /** The stored names of the classes in it. */
  classes: string[];
  /**
   * The value, with each instance as a plain object that has its class's name in `$class`. What an `encode` gave is in
   * `$encoded`. For a custom codec or an unknown form, it is the bytes.
   */
  data: unknown;
}

/** Describes a body that has been decompressed and joined. It revives no class. Throws if the payload is damaged. */
export function describeBody(body: Body): Description {
  const classes = new Set<string>();
  const data = decodeBody(body, (tag) => {
    const $class = classNameIn(tag);
    classes.add($class);
    // An instance in a cycle is referred to before it is complete, so it is marked in place.
    const mark = (state: unknown): object =>
      tag.startsWith(TAG.codec) ? { $class, $encoded: state } : Object.assign(state as object, { $class });
    return { prototype: undefined, finish: mark };
  });
  return { classes: [...classes], data: data === undefined && body.form !== FORM.none ? body.payload : data };
}
