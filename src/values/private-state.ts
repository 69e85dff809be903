// JavaScript cannot list private fields, so this file looks for them in the source of a class.
import { constructorOf, memberSourcesOf, sourceOf } from './class-identity.js';

const NAME = String.raw`[\p{ID_Start}$_][\p{ID_Continue}$]*`;
const NATIVE_USE = new RegExp(String.raw`\.(#${NAME})`, 'gu');
const NATIVE_STATIC = new RegExp(String.raw`\bstatic\s*(?:(?:async|get|set)\b\s*)?\*?\s*(#${NAME})`, 'gu');
/** What tsc, Babel, swc and esbuild call their helpers for the private members of an instance. */
const COMPILER_HELPER = /(?:_class_?private_?(?:field|method)|__private(?:Add|Get|Set|Method))\w*\)?\(\s*_?this\d*\b/i;
/** `secrets.get(this)`. A map that is named as a cache, like that of MongoDB's `ObjectId`, holds nothing to lose. */
const KEYED_BY_INSTANCE = /(?<!cache|Reflect|\b_)\.(?:(?:get|has)\(\s*_?this\d*\s*\)|set\(\s*_?this\d*\s*,)/i;
/** The error texts of those helpers, which a minifier may copy into the class. */
const HELPER_ERROR = /TypeError\(.[^)]*private (?:element|field|member)/i;
/** A call such as `a(this, b)`, which is what a minifier leaves of `__privateGet(this, _cents)`. Not a method's head. */
const MINIFIED_CALL = /(?<![\w$.])[\w$]{1,3}\((this|[\w$]{1,3}),\s*(this|[\w$]{1,3})(?=[,)])(?![^()]*\)\s*\{)/g;

/** Whether the class with this prototype has `#private` members, native or compiled. Its bases are not looked at. */
export function usesPrivateFields(link: object): boolean {
  const members = memberSourcesOf(link);
  return namesPrivateField(members.join('\n')) || hasMinifiedPrivateField(sourceOf(constructorOf(link)), members);
}

/** Whether it looks its instances up in a map, as classes did for private state before there were `#private` fields. */
export function usesMapOfInstances(link: object): boolean {
  return memberSourcesOf(link).some((source) => KEYED_BY_INSTANCE.test(source));
}

function namesPrivateField(source: string): boolean {
  const statics = new Set(Array.from(source.matchAll(NATIVE_STATIC), ([, name]) => name));
  return (
    Array.from(source.matchAll(NATIVE_USE)).some(([, name]) => !statics.has(name)) ||
    [COMPILER_HELPER, HELPER_ERROR].some((pattern) => pattern.test(source))
  );
}

/** The WeakMap of a compiled field is a variable from outside, which the constructor and a method both hand to helpers. */
function hasMinifiedPrivateField(classSource: string, members: readonly string[]): boolean {
  const methods = members.filter((source) => source !== classSource);
  const initialised = handedVariablesIn(methods.reduce((rest, method) => rest.replace(method, ''), classSource));
  return methods.some((method) => handedVariablesIn(method).some((name) => initialised.includes(name)));
}

/** The names that some code passes to minified helpers and has no other use for, so that it does not declare them. */
function handedVariablesIn(source: string): string[] {
  const otherNames = new Set(source.replace(MINIFIED_CALL, '').match(/(?<![\w$.])[\w$]+/g));
  return Array.from(source.matchAll(MINIFIED_CALL))
    .flatMap((call) => call.slice(1))
    .filter((name) => name !== 'this' && !otherNames.has(name));
}
