// A tag is stored with an instance's state, to find its class again. docs/format.md lists them; they never change.
// A process misses an entry with a tag that it does not know, so a new kind of tag is safe in a rolling upgrade.
import { type Class, sourceOf } from '../reflection.js';
import { classIdentityOf, constantsOf, hashOf } from './identity.js';
import type { ListedClass } from './listed.js';

/** How each kind of tag starts. */
export const TAG = {
  listed: 'class:',
  codec: 'codec:',
  learned: 'learned:',
  holder: 'holder:',
  constant: 'constant:',
  hidden: 'hidden:',
} as const;

export function tagOfListed({ name, codec }: ListedClass, holdsItsClass = false): string {
  const fieldsTag = holdsItsClass ? TAG.holder : TAG.listed;
  return (codec ? TAG.codec : fieldsTag) + encodeURIComponent(name);
}

/** Two entities that only declare fields may have the same name and source, so the fields are part of the tag. */
export function tagOfLearned(prototype: object, held: Class | undefined, fields: readonly string[]): string {
  return startOfLearnedTag(prototype, held) + hashOf(fields.toSorted());
}

export function startOfLearnedTag(prototype: object, held: Class | undefined): string {
  // The clones of a Decimal class share one prototype, and differ in static numbers such as the precision.
  const variant = held ? `~${hashOf([sourceOf(held), constantsOf(held, 'number')])}` : '';
  return `${TAG.learned}${encodeURIComponent(classIdentityOf(prototype))}${variant}:`;
}

export function tagOfConstant(name: string, classTag: string): string {
  return `${TAG.constant}${encodeURIComponent(name)}:${classTag}`;
}

/** The name of the static field, and the tag of the class. */
export function readConstantTag(tag: string): [name: string, classTag: string] {
  const end = tag.indexOf(':', TAG.constant.length);
  if (end < 0) throw new TypeError('This is not a tag.');
  return [decodeURIComponent(tag.slice(TAG.constant.length, end)), tag.slice(end + 1)];
}

export function classNameIn(tag: string): string {
  if (tag.startsWith(TAG.constant)) return classNameIn(readConstantTag(tag)[1]);
  const name = decodeURIComponent(tag.split(':')[1] ?? '');
  return (tag.startsWith(TAG.learned) ? name.split('~')[0] : name) || 'an unnamed class';
}
