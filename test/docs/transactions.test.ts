// Runs the recipes of docs/transactions.md with the real libraries, on real Postgres.
import 'reflect-metadata';
import { AsyncLocalStorage } from 'node:async_hooks';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { NestFactory } from '@nestjs/core';
import { Cacheable, CacheEvict, CachePut, memcachedRing } from 'memcached-ring';
import { afterAll, beforeAll, beforeEach, describe, expect, test, vi } from 'vitest';
import { startPostgres } from '../support/postgres.js';
import { openStore, pausedLoader, sharedCluster, unique } from '../support/servers.js';
import { importSnippet } from './snippets.js';

const fromShop = createRequire(resolve('examples/shop/package.json'));
const { DataSource } = fromShop('typeorm');
const cluster = sharedCluster({ nodes: 1 });
let postgres: Awaited<ReturnType<typeof startPostgres>>;

beforeAll(async () => {
  postgres = await startPostgres();
  vi.stubGlobal('memcachedRing', (options) => memcachedRing({ servers: cluster.servers, ...options }));
}, 90_000);
afterAll(() => postgres.stop());

/** The libraries that a recipe imports are installed in the shop. */
const importRecipe = (at) =>
  importSnippet('docs/transactions.md', at, (code) =>
    code.replace(/(?<=from ')(?!node:)[^']+/g, (name) => fromShop.resolve(name)),
  );

/**
 * Each sets a recipe up, and gives its store, the entity manager of the moment, and a decorator for each way to enter a
 * transaction: `joining` an open one, in a `savepoint` of it, or in a `separate` one.
 */
const RECIPES = {
  async 'typeorm-transactional'(dataSource) {
    const library = fromShop('typeorm-transactional');
    library.initializeTransactionalContext({ storageDriver: library.StorageDriver.AUTO });
    vi.stubGlobal('dataSource', library.addTransactionalDataSource(dataSource));
    const { store } = await importRecipe(0);
    const [joining, savepoint, separate] = ['REQUIRED', 'NESTED', 'REQUIRES_NEW'].map((propagation) =>
      library.Transactional({ propagation }),
    );
    return { store, manager: () => dataSource.manager, joining, savepoint, separate, hasWindow: true };
  },

  async 'a plain ORM transaction'(dataSource) {
    const { store, tracked } = await importRecipe(1);
    const managers = new AsyncLocalStorage();
    const begin = (on, work) => on.transaction((manager) => managers.run(manager, work));
    const commit = (work) => tracked(() => begin(dataSource, work));
    const manager = () => (managers.getStore()?.queryRunner.isReleased === false ? managers.getStore() : dataSource);
    const decoratorOf = (nested) => (_prototype, _name, descriptor) => {
      const { value } = descriptor;
      descriptor.value = function (...args) {
        return (manager() === dataSource ? commit : nested)(() => value.apply(this, args));
      };
    };
    const ways = [(work) => work(), (work) => begin(manager(), work), commit];
    const [joining, savepoint, separate] = ways.map(decoratorOf);
    return { store, manager, joining, savepoint, separate };
  },

  async '@nestjs-cls/transactional'(dataSource) {
    const { ClsModule } = fromShop('nestjs-cls');
    const { ClsPluginTransactional, Propagation, Transactional, TransactionHost } =
      fromShop('@nestjs-cls/transactional');
    const { store, tracked } = await importRecipe(1);
    vi.stubGlobal('tracked', tracked);
    const { adapter } = await importRecipe(2);
    const providers = [{ provide: DataSource, useValue: dataSource }];
    const imports = [
      { module: class DatabaseModule {}, global: true, providers, exports: providers },
      ClsModule.forRoot({ plugins: [new ClsPluginTransactional({ adapter })] }),
    ];
    const app = await NestFactory.createApplicationContext({ module: class App {}, imports }, { logger: ['error'] });
    const [joining, savepoint, separate] = [Propagation.Required, Propagation.Nested, Propagation.RequiresNew].map(
      (propagation) => Transactional(propagation),
    );
    return { store, manager: () => app.get(TransactionHost).tx, joining, savepoint, separate };
  },
};

describe.each(Object.keys(RECIPES))('with the recipe for %s,', (name) => {
  let dataSource: InstanceType<typeof DataSource>;
  let recipe: Awaited<ReturnType<(typeof RECIPES)['typeorm-transactional']>>;

  beforeAll(async () => {
    dataSource = await new DataSource({ type: 'postgres', url: postgres.url }).initialize();
    await dataSource.query("DROP TABLE IF EXISTS price; CREATE TABLE price AS SELECT 'none'::text AS amount");
    recipe = await RECIPES[name](dataSource);
  });
  afterAll(() => Promise.all([recipe.store.close(), dataSource.destroy()]));
  beforeEach(() => write('old'));

  const write = (amount) => recipe.manager().query('UPDATE price SET amount = $1', [amount]);

  /** `decoratorsOf` gives the decorators of `change`, from the top down. */
  function newPrices(decoratorsOf = () => [], store = recipe.store) {
    class Prices {
      @Cacheable({ store, ttl: '1h', name: unique() })
      async find() {
        const [{ amount }] = await recipe.manager().query('SELECT amount FROM price');
        return amount;
      }
      async change(amount) {
        await write(amount);
        return amount;
      }
      async inTransaction(work) {
        return work();
      }
    }
    const decorate = (member, decorators) => {
      const descriptor = Object.getOwnPropertyDescriptor(Prices.prototype, member);
      Object.defineProperty(
        Prices.prototype,
        member,
        Reflect.decorate(decorators, Prices.prototype, member, descriptor),
      );
    };
    decorate('change', decoratorsOf());
    decorate('inTransaction', [recipe.joining]);
    return new Prices();
  }

  /** Runs a change, and has another caller read the old price just before it is committed. */
  async function withReadBeforeCommit(prices, change) {
    const commit = pausedLoader();
    const subscriber = {
      beforeTransactionCommit: ({ queryRunner }) => queryRunner.transactionDepth === 1 && commit.load(),
    };
    dataSource.subscribers.push(subscriber);
    const changing = change();
    await commit.began;
    expect(await prices.find()).toBe('old');
    commit.resolve();
    await changing;
    dataSource.subscribers.pop();
  }

  const evicting = () => CacheEvict({ method: 'find', args: () => [] });
  const expectPrice = async (prices, amount, hasWindow) =>
    (hasWindow ? expect.poll(() => prices.find()) : expect(await prices.find())).toBe(amount);

  describe.each([
    ['@CacheEvict above @Transactional', (transactional) => [evicting(), transactional]],
    ['@CacheEvict below @Transactional', (transactional) => [transactional, evicting()]],
    [
      '@CachePut above @Transactional',
      (transactional) => [CachePut({ method: 'find', args: () => [] }), transactional],
    ],
    [
      '@CachePut below @Transactional',
      (transactional) => [transactional, CachePut({ method: 'find', args: () => [] })],
    ],
  ])('and %s,', (order, decoratorsWith) => {
    test('a read just before the commit does not keep the old price', async () => {
      const prices = newPrices(() => decoratorsWith(recipe.joining));
      await withReadBeforeCommit(prices, () => prices.change('new'));
      await expectPrice(prices, 'new', recipe.hasWindow && order.includes('below'));
    });

    test.each(['joining', 'savepoint', 'separate'])('nor does it inside another transaction: %s', async (way) => {
      const prices = newPrices(() => decoratorsWith(recipe[way]));
      await withReadBeforeCommit(prices, () => prices.inTransaction(() => prices.change('new')));
      await expectPrice(prices, 'new', recipe.hasWindow);
    });

    test('only a transaction sees its own write, and its rollback leaves the old price', async () => {
      const [prices, pause] = [newPrices(() => decoratorsWith(recipe.joining)), pausedLoader()];
      await prices.find();
      const failing = prices.inTransaction(async () => {
        await prices.change('uncommitted');
        const seen = await prices.find();
        await pause.load();
        throw new Error(`Rolled back at ${seen}`);
      });
      await pause.began;
      expect(await prices.find()).toBe('old');
      pause.resolve();
      await expect(failing).rejects.toThrow('Rolled back at uncommitted');
      expect(await prices.find()).toBe('old');
    });
  });

  test('calls outside a transaction are cached, also those of a task that outlives one', async () => {
    const [prices, pause] = [newPrices(), pausedLoader()];
    const { task } = await prices.inTransaction(async () => ({ task: pause.load().then(() => prices.find()) }));
    pause.resolve();
    await task;
    await write('unannounced');
    expect(await prices.find()).toBe('old');
  });

  test('a store without the recipe keeps the old price', async () => {
    const prices = newPrices(() => [recipe.joining, evicting()], openStore({ servers: cluster.servers }));
    await withReadBeforeCommit(prices, () => prices.change('new'));
    expect(await prices.find()).toBe('old');
  });
});
