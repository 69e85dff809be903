import 'reflect-metadata';
import { symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { buildSync } from 'esbuild';
import {
  BehaviorSubject,
  defer,
  firstValueFrom,
  from,
  isObservable,
  lastValueFrom,
  map,
  Observable,
  of,
  throwError,
  toArray,
} from 'rxjs';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { Cacheable, CacheEvict, CachePut, evict } from '../../src/index.js';
import { run, scratchFolder } from '../support/processes.js';
import { fakeClock, openStore, pausedLoader, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();
let store: ReturnType<typeof openStore>;
beforeEach(() => {
  store = openStore({ servers: cluster.servers, ttl: 0 });
});

const all = (observable) => lastValueFrom(observable.pipe(toArray()));

describe.each(['declared', 'inferred'])('an Observable whose type is %s', (kind) => {
  /** Each instance has a class of its own, which knows as little as a new process does. */
  function feed(source, options = {}) {
    class Feed {
      @Cacheable({ store, name: 'feed', ...options })
      declared(): Observable<number> {
        return defer(source);
      }
      @Cacheable({ store, name: 'feed', ...options })
      inferred() {
        return defer(source);
      }
    }
    const instance = new Feed();
    return () => instance[kind]();
  }

  test('is lazy, and replays every emission as an Observable on a hit', async () => {
    const source = vi.fn(() => of(1, 2));
    const call = feed(source);
    const observable = call();
    await store.getOrSet('meanwhile', () => store.client.ping().then(Boolean));
    expect(source).not.toHaveBeenCalled();
    expect(await all(observable)).toEqual([1, 2]);

    expect(isObservable(call())).toBe(true);
    expect(isObservable(feed(source)())).toBe(true);
    expect(await all(feed(source)().pipe(map((number) => 10 * number)))).toEqual([10, 20]);
    expect(await firstValueFrom(feed(source)())).toBe(1);
    expect(await all(from(feed(source)()))).toEqual([1, 2]);
    expect(source).toHaveBeenCalledOnce();
  });

  test('is not held back when `when` is false', async () => {
    expect(await firstValueFrom(feed(() => new BehaviorSubject(1), { when: () => false })())).toBe(1);
  });

  test('fails with the error of `when`', async () => {
    await expect(all(feed(() => of(1), { when: () => JSON.parse('') })())).rejects.toThrow(SyntaxError);
  });

  test('passes an error on, and does not cache it', async () => {
    const call = feed(vi.fn(() => of(1)).mockReturnValueOnce(throwError(() => new Error('once'))));
    await expect(all(call())).rejects.toThrow('once');
    expect(await all(call())).toEqual([1]);
  });
});

test('a method that returns a promise without being async is cached, and not run on a hit', async () => {
  const body = vi.fn(() => Promise.resolve('value'));
  const fresh = () => {
    class Plain {
      @Cacheable({ store, name: 'plain' })
      find() {
        return body();
      }
    }
    return new Plain();
  };
  expect(await fresh().find()).toBe('value');
  expect(await fresh().find()).toBe('value');
  expect(body).toHaveBeenCalledTimes(1);
});

describe.each([
  ['subscribed to', (result) => lastValueFrom(result)],
  ['piped', (result) => lastValueFrom(result.pipe(map((value) => value)))],
  ['passed to from()', (result) => lastValueFrom(from(result))],
  ['awaited, as by a Nest route', async (result) => lastValueFrom(await result)],
  ['piped later', (result, ran) => ran.then(() => lastValueFrom(result.pipe(map((value) => value))))],
])('the first call of an undeclared method that starts its work at once, when %s,', (use, consume) => {
  /** Each has a class of its own, which knows as little as a new process does. */
  function eager(work, ...decorators) {
    const descriptor = { value: () => from(work()) };
    class Orders {}
    for (const decorator of decorators) decorator(Orders.prototype, 'run', descriptor);
    Object.defineProperty(Orders.prototype, 'run', descriptor);
    return new Orders();
  }
  const cacheable = (options = {}) => Cacheable({ store, name: 'orders', ...options });
  const evicting = (key) => CacheEvict({ store, key });
  const call = (orders) =>
    consume(
      orders.run(),
      store.getOrSet(String(Math.random()), () => 'a few round trips').then(() => store.client.ping()),
    );

  test.each([
    ['@Cacheable', () => [cacheable()]],
    ['@CachePut', () => [CachePut({ store, key: 'put' })]],
    ['@CacheEvict', () => [evicting('a')]],
    ['stacked decorators', () => [evicting('a'), evicting('b'), CachePut({ store, key: 'put' })]],
  ])('works once under %s, and the next call is an Observable', async (_, decorators) => {
    const work = vi.fn(async () => 'done');
    const orders = eager(work, ...decorators());
    expect(await call(orders)).toBe('done');
    expect(work).toHaveBeenCalledTimes(1);
    expect(await all(orders.run())).toEqual(['done']);
  });

  test('evicts after the work', async () => {
    await call(eager(() => store.set('a', 'during'), evicting('a'), evicting('b')));
    expect(await store.get('a')).toBeUndefined();
  });

  test('does no work on a hit', async () => {
    const work = vi.fn(async () => 'done');
    expect(await call(eager(work, cacheable()))).toBe('done');
    expect(await call(eager(work, cacheable()))).toBe('done');
    expect(work).toHaveBeenCalledTimes(1);
  });

  test('refreshes a stale result in the background', async () => {
    const [advance, options] = [fakeClock(), { ttl: '1m', staleWhileRevalidate: '1h' }];
    await call(eager(async () => 'old', cacheable(options)));
    advance(60_000);
    await call(eager(async () => 'new', cacheable(options)));
    await expect.poll(() => store.get('orders()')).toEqual({ 'memcached-ring:emissions': ['new'] });
  });

  // A late subscriber to a promise that has failed is an unhandled rejection without any decorator too.
  if (use === 'piped later') return;

  test('passes its failure on, and leaves none unhandled', async () => {
    await expect(call(eager(() => Promise.reject(new Error('down')), cacheable()))).rejects.toThrow('down');
  });

  test('does not undo an eviction during its work', async () => {
    const [slow, work] = [pausedLoader(), vi.fn(async () => 'v2')];
    const orders = eager(work.mockImplementationOnce(slow.load), cacheable());
    const first = call(orders);
    await slow.began;
    await evict(orders, 'run');
    slow.resolve('v1');
    expect(await first).toBe('v1');
    expect(await call(orders)).toBe('v2');
  });
});

test.each([
  ['mjs', 'esm', []],
  ['mjs', 'esm', ['rxjs']],
  ['cjs', 'cjs', []],
])('an undeclared method can be piped at once in a bundle: %s, %s, without %j', async (extension, format, external) => {
  const contents = `import { map, of } from 'rxjs'; import { Cacheable, memcachedRing } from 'memcached-ring';
    class Feed {}
    const descriptor = Cacheable({ store: memcachedRing({ namespace: '${store.namespace}', ttl: 0 }) })(Feed.prototype, 'all', { value: () => of(1) });
    descriptor.value.call(new Feed()).pipe(map((one) => one + 1)).subscribe((two) => console.log(String(two)));`;
  const folder = scratchFolder();
  const outfile = join(folder, `main.${extension}`);
  if (external.length > 0) symlinkSync(resolve('node_modules'), join(folder, 'node_modules'));
  buildSync({ stdin: { contents, resolveDir: '.' }, bundle: true, platform: 'node', format, external, outfile });
  const env = { MEMCACHED_SERVERS: String(cluster.servers) };
  expect(await run(process.execPath, [outfile], { env })).toMatchObject({ stdout: '2\n', stderr: '' });
});
