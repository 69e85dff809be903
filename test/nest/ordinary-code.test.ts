// Ordinary Nest code gets the answers that it would get without the cache.
import { createRequire } from 'node:module';
import { CACHE_MANAGER, CacheInterceptor } from '@nestjs/cache-manager';
import { Controller, Get, Inject, Injectable, Scope, UseInterceptors } from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { map } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { Cacheable, CacheModule } from '../../src/nest/index.js';
import { captureWarnings, openStore, sharedCluster } from '../support/servers.js';
import { startApp } from './apps.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, ttl: '1m', ...options });

test('what another interceptor adds to a reply is not stored by CacheInterceptor', async () => {
  const addViewer = {
    intercept(context, next) {
      const { viewer } = context.switchToHttp().getRequest().headers;
      return next.handle().pipe(map((body) => (viewer ? Object.assign(body, { viewer }) : body)));
    },
  };
  let runs = 0;
  @Controller()
  class Pages {
    @Get()
    @UseInterceptors(addViewer, CacheInterceptor)
    page() {
      return { run: ++runs };
    }
  }
  const { request } = await startApp({ imports: [CacheModule.register({ store: open() })], controllers: [Pages] });
  expect(await (await request('/', { viewer: 'Ada' })).json()).toEqual({ run: 1, viewer: 'Ada' });
  expect(await (await request('/')).json()).toEqual({ run: 1 });
});

test("Cache's set and mset store a value as it was handed over", async () => {
  const { app } = await startApp({ imports: [CacheModule.register({ store: open() })] });
  const [cache, value] = [app.get(CACHE_MANAGER), { at: new Date(5) }];
  const writing = [cache.set('a', value), cache.mset([{ key: 'b', value }])];
  value.at.setTime(6);
  await Promise.all(writing);
  expect(await cache.mget(['a', 'b'])).toEqual([{ at: new Date(5) }, { at: new Date(5) }]);
});

describe('a service that reaches the request', () => {
  const byFactory = {
    provide: 'CONNECTION',
    scope: Scope.REQUEST,
    inject: [REQUEST],
    useFactory: (request) => request,
  };

  async function start(token, { imports = [], providers = [], provide = (Class) => Class, storeOptions = {} }) {
    let runs = 0;
    @Injectable()
    class Rows {
      constructor(@Inject(token) readonly connection) {}
      @Cacheable()
      async list() {
        return `${this.connection.headers.tenant} ${++runs}`;
      }
    }
    @Controller()
    class Api {
      constructor(readonly rows: Rows) {}
      @Get()
      list() {
        return this.rows.list();
      }
    }
    const { request } = await startApp({
      imports: [CacheModule.register({ store: open(storeOptions) }), ...imports],
      providers: [provide(Rows), ...providers],
      controllers: [Api],
    });
    return async (tenant) => (await request('/', { tenant })).text();
  }

  const { CLS_REQ, ClsModule } = createRequire(new URL('../../examples/shop/', import.meta.url))('nestjs-cls');
  const madeByFactory = (Class) => ({
    provide: Class,
    inject: ['CONNECTION'],
    useFactory: (given) => new Class(given),
  });

  test.each([
    ['a connection factory', 'CONNECTION', { providers: [byFactory] }],
    ['that, and is made by a factory itself', 'CONNECTION', { providers: [byFactory], provide: madeByFactory }],
    ['an alias of that', 'ALIAS', { providers: [byFactory, { provide: 'ALIAS', useExisting: 'CONNECTION' }] }],
    ['CLS_REQ', CLS_REQ, { imports: [ClsModule.forRoot({ global: true, middleware: { mount: true } })] }],
  ])('through %s runs uncached, with one warning', async (_, token, setup) => {
    const warnings = captureWarnings();
    const listFor = await start(token, setup);
    expect([await listFor('acme'), await listFor('bolt')]).toEqual(['acme 1', 'bolt 2']);
    expect(warnings).toEqual([expect.stringMatching(/Rows\.list runs uncached.*through another.*scope/)]);
  });

  test('through another provider is cached if the store has a scope', async () => {
    const warnings = captureWarnings();
    const storeOptions = { decorators: { scope: () => 'acme' } };
    const listFor = await start('CONNECTION', { providers: [byFactory], storeOptions });
    expect([await listFor('acme'), await listFor('acme'), warnings]).toEqual(['acme 1', 'acme 1', []]);
  });
});

test('two providers of one class get one warning, even if what differs is private', async () => {
  const warnings = captureWarnings();
  class Catalogue {
    readonly #region: string;
    constructor(region) {
      this.#region = region;
    }
    @Cacheable()
    async list() {
      return this.#region;
    }
  }
  const { app } = await startApp({
    imports: [CacheModule.register({ store: open() })],
    providers: [
      { provide: 'EU', useFactory: () => new Catalogue('eu') },
      { provide: 'US', useValue: new Catalogue('us') },
    ],
  });
  for (const token of ['EU', 'US', 'EU', 'US']) await app.get(token).list();
  expect(warnings).toEqual([expect.stringMatching(/Catalogue\.list .*scope/)]);
});

test('a refused value is reported once, with its method', async () => {
  const warnings = captureWarnings();
  @Injectable()
  class Users {
    @Cacheable()
    async find() {
      return { greet() {} };
    }
  }
  const { app, logged } = await startApp({ imports: [CacheModule.register({ store: open() })], providers: [Users] });
  await app.get(Users).find();
  await app.get(Users).find();
  expect([...logged, ...warnings]).toEqual([expect.stringMatching(/^Users\.find: .*cannot be cached/)]);
});
