// JavaScript cannot list private fields, so this file looks for them in the source of a class.

const NAME = String.raw`[\p{ID_Start}$_][\p{ID_Continue}$]*`;
const NATIVE_USE = new RegExp(String.raw`\.(#${NAME})`, 'gu');
const NATIVE_STATIC = new RegExp(String.raw`\bstatic\s*(?:(?:async|get|set)\b\s*)?\*?\s*(#${NAME})`, 'gu');
/** What tsc, Babel, swc and esbuild call their helpers for the private members of an instance. */
const COMPILER_HELPER = /(?:_class_?private_?(?:field|method)|__private(?:Add|Get|Set|Method))\w*\)?\(\s*_?this\d*\b/i;
/** `secrets.get(this)`. A map that is named as a cache, like that of MongoDB's `ObjectId`, holds nothing to lose. */
const KEYED_BY_INSTANCE = /(?<!cache|Reflect|\b_)\.(?:(?:get|has)\(\s*_?this\d*\s*\)|set\(\s*_?this\d*\s*,)/i;
/** A statement such as `a(this, b)`, which is what a minifier leaves of `__privateAdd(this, _cents)`. */
const MINIFIED_HELPER = /[{;,]\s*[\w$]{1,3}\(this,\s*([\w$]{1,3})[,)]/g;

/** Whether this code keeps state of an instance in `#private` fields or in a WeakMap. In doubt, it does. */
export function usesPrivateState(source: string): boolean {
  const statics = new Set(capturesOf(NATIVE_STATIC, source));
  return (
    capturesOf(NATIVE_USE, source).some((name) => !statics.has(name)) ||
    COMPILER_HELPER.test(source) ||
    KEYED_BY_INSTANCE.test(source) ||
    capturesOf(MINIFIED_HELPER, source).some((name) => isOnlyASecondArgument(name, source))
  );
}

function capturesOf(pattern: RegExp, source: string): string[] {
  return Array.from(source.matchAll(pattern), (match) => match[1]!);
}

/** The WeakMap of a private field is only ever handed to a helper. A parameter or a variable is also declared. */
function isOnlyASecondArgument(name: string, source: string): boolean {
  const word = String.raw`(?<![\w$.])${name.replaceAll('$', '\\$')}(?![\w$])`;
  const isParameter = new RegExp(String.raw`${word}[^()]*\)\s*(?:\{|=>)`).test(source);
  return !isParameter && !new RegExp(String.raw`(?<!\([\w$.]+,\s*)${word}`).test(source);
}
