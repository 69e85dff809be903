// Private fields, as each real compiler leaves them. The class has no getter, so only its source can give it away.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import babel from '@babel/core';
import classProperties from '@babel/plugin-transform-class-properties';
import swc from '@swc/wasm';
import { transformSync } from 'esbuild';
import { describe, expect, test } from 'vitest';
import { verdictOn } from '../../src/values/index.js';
import { run, scratchFolder } from '../support/processes.js';

const SOURCE = `
  globalThis.compiled = (() => {
    class Base {
      describe(prefix) { return prefix + this.constructor.name; }
    }
    class Money extends Base {
      #cents;
      constructor(cents) { super(); this.#cents = cents; }
      times(factor) { return this.#cents * factor; }
    }
    class Price extends Base {
      colour = '#fff';
      constructor(cents) { super(); this.cents = cents; }
      times(factor) { return this.cents * factor; }
    }
    return { Money, Price };
  })();`;

const withBabel = (loose) =>
  babel.transformSync(SOURCE, { configFile: false, babelrc: false, plugins: [[classProperties, { loose }]] }).code;

async function withTsc() {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'source.ts'), SOURCE);
  const options = ['--ignoreConfig', '--noCheck', '--target', 'es2021'];
  await run(process.execPath, ['node_modules/typescript/bin/tsc', ...options, join(folder, 'source.ts')]);
  return readFileSync(join(folder, 'source.js'), 'utf8');
}

const minifiers = {
  'as it is': (code) => code,
  'minified by esbuild': (code) => transformSync(code, { minify: true, format: 'iife' }).code,
  'minified by swc': (code) => swc.minifySync(code, { compress: true, mangle: true, toplevel: true }).code,
};

describe.each([
  ['no compiler', () => SOURCE],
  ['tsc', withTsc],
  ['Babel', () => withBabel(false)],
  ['Babel in loose mode', () => withBabel(true)],
  ['swc', () => swc.transformSync(SOURCE, { jsc: { target: 'es2021' } }).code],
  ['swc, for ES5', () => swc.transformSync(SOURCE, { jsc: { target: 'es5' } }).code],
  ['esbuild', () => transformSync(SOURCE, { target: 'es2021' }).code],
])('after %s', (_, compile) => {
  test.each(Object.keys(minifiers))(
    '%s, a private field is found and public ones are not taken for it',
    async (name) => {
      const scope = {};
      new Function('globalThis', minifiers[name](await compile()))(scope);
      expect(verdictOn(new scope.compiled.Money(5)).reason).toMatch(/private-fields|weak-map|hidden-property/);
      expect(verdictOn(new scope.compiled.Price(5))).toBeUndefined();
    },
  );
});
