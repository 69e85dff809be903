import { type Body, FORM } from './body.js';
import { type FindRevival, type Revival, UnknownClass } from './classes/revival.js';
import { classNameIn } from './classes/tags.js';
import { decodeGraph } from './graph/graph-form.js';
import { PackedReader } from './packed/reader.js';
import { type Table, tableOf } from './packed/table.js';

/** The value, an `UnknownClass`, or `undefined` for a form that is not built in. Throws if the payload is damaged. */
export function decodeBody({ form, payload }: Body, findRevival: FindRevival): unknown {
  if (form === FORM.packed) {
    const table = tableOf(payload);
    const revivals = revivalsFor(table, findRevival);
    return revivals instanceof UnknownClass ? revivals : new PackedReader(payload, table, revivals).readAll();
  }
  if (form === FORM.text) return payload.toString();
  if (form === FORM.bytes) return payload;
  if (form === FORM.json) return JSON.parse(payload.toString());
  return form === FORM.rich || form === FORM.graph ? decodeGraph(payload, findRevival) : undefined;
}

export function revivalsFor({ tags }: Table, findRevival: FindRevival): Revival[] | UnknownClass {
  const revivals: Revival[] = [];
  for (const tag of tags) {
    const revival = findRevival(tag);
    if (!revival) return new UnknownClass(classNameIn(tag));
    revivals.push(revival);
  }
  return revivals;
}
