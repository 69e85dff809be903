import { Controller, Get, Injectable, Param, Scope, SetMetadata, UseGuards } from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { defer, Observable, of } from 'rxjs';
import { expect, test } from 'vitest';
import { Cacheable, CacheModule } from '../../src/nest/index.js';
import { openStore, sharedCluster } from '../support/servers.js';
import { moduleOf, startApp } from './apps.js';

const cluster = sharedCluster();
const open = () => openStore({ servers: cluster.servers });

function counterClass(scope = Scope.DEFAULT) {
  let runs = 0;
  @Injectable({ scope })
  class Counter {
    label = 'run';
    atInit: string;
    @Cacheable()
    async next() {
      return `${this.label} ${++runs}`;
    }
    async onModuleInit() {
      this.atInit = await this.next();
    }
  }
  return Counter;
}

test.each([
  ['singleton', Scope.DEFAULT, (Class) => Class],
  ['request-scoped', Scope.REQUEST, (Class) => Class],
  ['transient', Scope.TRANSIENT, (Class) => Class],
  ['value', Scope.DEFAULT, (Class) => ({ provide: Class, useValue: new Class() })],
  ['factory', Scope.DEFAULT, (Class) => ({ provide: Class, useFactory: () => new Class() })],
  ['async factory', Scope.DEFAULT, (Class) => ({ provide: Class, useFactory: async () => new Class() })],
  [
    'request-scoped factory',
    Scope.REQUEST,
    (Class) => ({ provide: Class, scope: Scope.REQUEST, useFactory: () => new Class() }),
  ],
])('a %s provider caches with no wiring, from a module that imports nothing', async (_, scope, provide) => {
  const [Counter, store] = [counterClass(scope), open()];
  const { app } = await startApp({
    imports: [moduleOf({ providers: [provide(Counter)] }), CacheModule.register({ store })],
  });
  const resolve = () => app.resolve(Counter, undefined, { strict: false });
  expect([await (await resolve()).next(), await (await resolve()).next(), await store.get('Counter.next()')]).toEqual([
    'run 1',
    'run 1',
    'run 1',
  ]);
  if (scope === Scope.DEFAULT) expect(app.get(Counter).atInit).toBe('run 1');
});

test("two apps in one process never use each other's store", async () => {
  const Counter = counterClass();
  const start = async () =>
    (await startApp({ imports: [CacheModule.register({ store: open() })], providers: [Counter] })).app;
  const apps = [await start(), await start()];
  expect(await Promise.all(apps.map((app) => app.get(Counter).next()))).toEqual(['run 1', 'run 2']);
  await apps[1].close();
  expect(await apps[0].get(Counter).next()).toBe('run 1');
  await expect(new Counter().next()).rejects.toThrow(/no cache store/);
});

test("in an app with two stores, a provider uses its own module's", async () => {
  const stores = [open(), open()];
  const imports = stores.map((store) =>
    moduleOf({ imports: [CacheModule.register({ store })], providers: [counterClass()] }),
  );
  await startApp({ imports });
  expect(await Promise.all(stores.map((store) => store.get('Counter.next()')))).toEqual(['run 1', 'run 1']);
});

test('routes, guards, roles and parameters survive in every stacking order', async () => {
  @Injectable()
  class RolesGuard {
    constructor(readonly reflector: Reflector) {}
    canActivate(context) {
      return context.switchToHttp().getRequest().headers.role === this.reflector.get('role', context.getHandler());
    }
  }
  let runs = 0;
  @Controller()
  class Routes {
    @Cacheable()
    @Get('above/:id')
    @UseGuards(RolesGuard)
    @SetMetadata('role', 'admin')
    async above(@Param('id') id) {
      return `${id} ${++runs}`;
    }
    @Get('between/:id')
    @Cacheable()
    @UseGuards(RolesGuard)
    @SetMetadata('role', 'admin')
    between(@Param('id') id): Observable<string> {
      return defer(() => of(`${id} ${++runs}`));
    }
    @Get('below/:id')
    @UseGuards(RolesGuard)
    @SetMetadata('role', 'admin')
    @Cacheable()
    below(@Param('id') id) {
      return defer(() => of(`${id} ${++runs}`));
    }
  }
  const { request } = await startApp({ imports: [CacheModule.register({ store: open() })], controllers: [Routes] });
  for (const [at, name] of ['above', 'between', 'below'].entries()) {
    const asAdmin = async () => (await request(`/${name}/x`, { role: 'admin' })).text();
    expect([await asAdmin(), await asAdmin(), (await request(`/${name}/x`)).status]).toEqual([
      `x ${at + 1}`,
      `x ${at + 1}`,
      403,
    ]);
    expect(Routes.prototype[name].name).toBe(name);
  }
});
