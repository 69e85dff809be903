import { MOST_OBJECTS } from './budget.js';

/** How many classes, each with one set of fields, a store remembers. A forgotten one costs a miss. */
export const MOST_LEARNED = 10_000;

/** Why something cannot be cached, or be part of a key. */
export type Reason =
  // What is guessed about an instance.
  | 'proxy'
  | 'live'
  | 'promise'
  | 'built-in'
  | 'no-class'
  | 'private-fields'
  | 'weak-map'
  | 'like-private-fields'
  | 'unparsed'
  | 'hidden-property'
  | 'accessor'
  | 'function-field'
  | 'outside-state'
  | 'copy-differs'
  // What the store knows about its class.
  | 'twin'
  | 'unlisted'
  | 'too-varied'
  | 'encode-cycle'
  // What a walk finds.
  | 'function'
  | 'symbol'
  | 'symbol-key'
  | 'added-fields'
  | 'too-deep'
  | 'too-large'
  | 'too-repetitive';

/** A reason, with the name of the member that it is about, if there is one. */
export interface Verdict {
  reason: Reason;
  member?: string;
}

const SENTENCES: Record<Reason, string> = {
  proxy: 'it is a proxy',
  live: 'it is a live object, such as a connection, a stream or a request',
  promise: 'it is a promise',
  'built-in': 'it is or extends a built-in type, whose state is internal',
  'no-class': 'it inherits from an object that is not a class',
  'private-fields': 'it has private fields',
  'weak-map': 'it keeps private fields or other state in a WeakMap',
  'like-private-fields': 'its constructor and a method hand it to outside code, which may keep state for it',
  unparsed: 'the source of its class cannot be parsed',
  'hidden-property': 'it has the hidden property MEMBER',
  accessor: 'its field MEMBER is a getter or a setter',
  'function-field': 'its field MEMBER is a function',
  'outside-state': 'its MEMBER depends on state outside its fields',
  'copy-differs': 'its MEMBER would be different in a copy',
  twin: 'another class has the same name, source and fields',
  unlisted: 'its class is not listed, and learnClasses is false',
  'too-varied': `the instances in the value have more than ${MOST_LEARNED} different sets of fields`,
  'encode-cycle': 'what its encode gives leads back to it',
  function: 'it is a function',
  symbol: 'it is a symbol',
  'symbol-key': 'it has a symbol as a key',
  'added-fields': 'it has fields of its own, which would be lost',
  'too-deep': 'it is nested too deeply',
  'too-large': `it has more than ${MOST_OBJECTS} objects`,
  'too-repetitive': 'it repeats the same objects too often to be written out',
};

/** The verdict in words that read on from "because". */
export function explain({ reason, member = '' }: Verdict): string {
  return SENTENCES[reason].replace('MEMBER', () => member);
}
