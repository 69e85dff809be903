// If one of these fails after an upgrade of Nest, a private API has moved. Mend src/decorators/injection/nest-internals.ts.
import 'reflect-metadata';
import { Inject, Injectable, Optional, Scope } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { expect, test } from 'vitest';
import {
  adaptFactoryResults,
  importedInstance,
  injectOptionalField,
  instancesIn,
  provides,
} from '../../src/decorators/injection/nest-internals.js';
import { moduleOf, startApp } from './apps.js';

async function moduleWith(metadata) {
  const Module = moduleOf(metadata);
  const { app } = await startApp({ imports: [Module] });
  return { app, module: [...app.get(ModulesContainer).values()].find(({ metatype }) => metatype === Module) };
}

test('Nest lists an optional injected field in the metadata that we write', () => {
  const field = Symbol('field');
  class ByNest {}
  class ByUs {}
  Inject('TOKEN')(ByNest.prototype, field);
  Optional()(ByNest.prototype, field);
  injectOptionalField(ByUs, field, 'TOKEN');
  const metadataOf = (type) => Reflect.getOwnMetadataKeys(type).map((key) => [key, Reflect.getMetadata(key, type)]);
  expect(metadataOf(ByUs)).toEqual(metadataOf(ByNest));
});

test("Nest's Module has its providers by token", async () => {
  const { module } = await moduleWith({ providers: [{ provide: 'HERE', useValue: 1 }] });
  expect(provides(module, 'HERE')).toBe(true);
  expect(provides(module, 'ELSEWHERE')).toBe(false);
});

test("Nest's InstanceWrapper shows its instance and its transient ones, and tells an alias", async () => {
  @Injectable()
  class Consumer {
    constructor(@Inject('TRANSIENT') readonly transient) {}
  }
  const { module } = await moduleWith({
    imports: [moduleOf({ providers: [{ provide: 'FOREIGN', useValue: 'foreign' }], exports: ['FOREIGN'] })],
    providers: [
      Consumer,
      { provide: 'VALUE', useValue: 'value' },
      { provide: 'TRANSIENT', scope: Scope.TRANSIENT, useFactory: () => 'transient' },
      { provide: 'ALIAS', useExisting: 'FOREIGN' },
    ],
  });
  expect(instancesIn(module).filter((instance) => typeof instance === 'string')).toEqual(['value', 'transient']);
});

test("Nest calls a factory through its InstanceWrapper's metatype", async () => {
  const { app, module } = await moduleWith({
    providers: [{ provide: 'MADE', scope: Scope.REQUEST, useFactory: () => 'made' }],
  });
  adaptFactoryResults(module, (made) => `adapted ${made}`);
  expect(await app.resolve('MADE', undefined, { strict: false })).toBe('adapted made');
});

test("Nest's Module shows its imports, and the modules that those export", async () => {
  const inner = (token) => moduleOf({ providers: [{ provide: token, useValue: 'found' }], exports: [token] });
  const [passedOn, kept] = [inner('PASSED_ON'), inner('KEPT')];
  const { module } = await moduleWith({ imports: [moduleOf({ imports: [passedOn, kept], exports: [passedOn] })] });
  expect(importedInstance(module, 'PASSED_ON')).toBe('found');
  expect(importedInstance(module, 'KEPT')).toBeUndefined();
});
