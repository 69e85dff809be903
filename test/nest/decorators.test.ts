import {
  Controller,
  Dependencies,
  Get,
  Inject,
  Injectable,
  Param,
  Scope,
  SetMetadata,
  UseGuards,
} from '@nestjs/common';
import { LazyModuleLoader, REQUEST, Reflector } from '@nestjs/core';
import { defer, Observable, of } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { Cacheable, CacheEvict, CacheModule } from '../../src/nest/index.js';
import { captureWarnings, openStore, openTwins, sharedCluster } from '../support/servers.js';
import { moduleOf, startApp } from './apps.js';

const cluster = sharedCluster();
const open = () => openStore({ servers: cluster.servers, ttl: 0 });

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
  expect(await (await resolve()).next()).toBe('run 1');
  expect(await (await resolve()).next()).toBe('run 1');
  expect(await store.get('Counter.next()')).toBe('run 1');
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
  captureWarnings();
  expect(await new Counter().next()).toBe('run 3');
});

test.each([
  ['class', (Class) => Class],
  ['value', (Class) => ({ provide: Class, useValue: new Class() })],
  ['factory', (Class) => ({ provide: Class, useFactory: () => new Class() })],
])("in an app with two stores, a %s provider uses its own module's", async (_, provide) => {
  const stores = [open(), open()];
  const [direct, inner] = stores.map((store) => CacheModule.register({ store }));
  const imports = [direct, moduleOf({ imports: [inner], exports: [inner] })].map((cache) =>
    moduleOf({ imports: [cache], providers: [provide(counterClass())] }),
  );
  await startApp({ imports });
  expect(await Promise.all(stores.map((store) => store.get('Counter.next()')))).toEqual(['run 1', 'run 1']);
});

test('a value that two running apps share is refused, and serves either one alone', async () => {
  class Shared {
    @Cacheable()
    async one() {
      return 1;
    }
  }
  const [shared, stores] = [new Shared(), [open(), open()]];
  const start = (store) =>
    startApp({ imports: [CacheModule.register({ store })], providers: [{ provide: Shared, useValue: shared }] });
  const [first] = [await start(stores[0]), await start(stores[1])];
  await expect(shared.one()).rejects.toThrow(/Shared.one .* two running apps/);
  await first.app.close();
  expect(await shared.one()).toBe(1);
  expect(await stores[1].get('Shared.one()')).toBe(1);
});

test('a value serves the next app after one that failed to start', async () => {
  const Counter = counterClass();
  const providers = [{ provide: Counter, useValue: new Counter() }];
  const start = (useFactory) => startApp({ imports: [CacheModule.registerAsync({ useFactory })], providers });
  await expect(start(() => Promise.reject(new Error('no secrets')))).rejects.toThrow('no secrets');
  const { app } = await start(() => ({ store: open() }));
  expect(await app.get(Counter).next()).toBe('run 1');
});

test("a lazy module's store leaves the app's providers theirs, and closes with the app if they share it", async () => {
  const [Counter, store] = [counterClass(), open()];
  const { app } = await startApp({ imports: [moduleOf({ providers: [Counter] }), CacheModule.register({ store })] });
  for (const own of [open(), store]) {
    await app.get(LazyModuleLoader).load(() => moduleOf({ imports: [CacheModule.register({ store: own })] }));
  }
  expect(await app.get(Counter).next()).toBe('run 1');
  await app.close();
  await expect(store.get('key')).rejects.toMatchObject({ code: 'CLOSED' });
});

test('while the store is being made, a cached method just runs, and an eviction waits', async () => {
  const [store, twin] = openTwins({ servers: cluster.servers });
  await twin.set('old', 1);
  @Injectable()
  class Settings {
    @Cacheable()
    async ttl() {
      return 5000;
    }
    @CacheEvict({ key: 'old' })
    async reset() {}
  }
  const settings = moduleOf({
    providers: [Settings, { provide: 'RESET', inject: [Settings], useFactory: (given) => given.reset() }],
    exports: [Settings],
  });
  const useFactory = async (given) => ({ store, ttl: await given.ttl() });
  await startApp({
    imports: [settings, CacheModule.registerAsync({ imports: [settings], inject: [Settings], useFactory })],
  });
  expect(await twin.getMany(['old', 'Settings.ttl()'])).toEqual([undefined, undefined]);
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
    expect(await asAdmin()).toEqual(`x ${at + 1}`);
    expect(await asAdmin()).toEqual(`x ${at + 1}`);
    expect((await request(`/${name}/x`)).status).toBe(403);
    expect(Routes.prototype[name].name).toBe(name);
  }
});

describe.each([
  ['its constructor', (Class) => Inject(REQUEST)(Class, undefined, 0) ?? Class],
  ['a field', (Class) => Inject(REQUEST)(Class.prototype, 'request') ?? Class],
  ['@Dependencies()', (Class) => Dependencies(REQUEST)(Class) ?? Class],
  ['its factory', (Class) => ({ provide: Class, inject: [REQUEST], useFactory: async (given) => new Class(given) })],
])('a provider that gets REQUEST through %s', (_, provide) => {
  /** What Ada, Bob and Ada again are answered. */
  async function answersWith(options) {
    let runs = 0;
    class Lists {
      constructor(request) {
        this.request = request;
      }
      @Cacheable({ ttl: '1m', ...options })
      async mine() {
        return `${this.request.headers.user} ${++runs}`;
      }
    }
    @Controller()
    class Routes {
      constructor(@Inject(Lists) readonly lists) {}
      @Get()
      mine() {
        return this.lists.mine();
      }
    }
    const imports = [CacheModule.register({ store: open() })];
    const { request } = await startApp({ imports, providers: [provide(Lists)], controllers: [Routes] });
    const answers = [];
    for (const user of ['ada', 'bob', 'ada']) answers.push(await (await request('/', { user })).text());
    return answers;
  }
  function user() {
    return this.request.headers.user;
  }

  test('runs uncached, with one warning that names both ways out', async () => {
    const warnings = captureWarnings();
    expect(await answersWith({})).toEqual(['ada 1', 'bob 2', 'ada 3']);
    expect(warnings).toEqual([expect.stringMatching(/^Lists\.mine .*REQUEST.*a scope.*scope: false/)]);
  });

  test.each([
    ['a scope', { scope: user }, ['ada 1', 'bob 2', 'ada 1']],
    ['a key', { key: user }, ['ada 1', 'bob 2', 'ada 1']],
    ['scope: false', { scope: false }, ['ada 1', 'ada 1', 'ada 1']],
  ])('caches with %s', async (_, options, answers) => {
    expect(await answersWith(options)).toEqual(answers);
  });
});
