// Compiled in legacy and in standard syntax. Each line under @ts-expect-error must fail to compile.
import { applyDecorators } from '@nestjs/common';
import { Cacheable, CacheableMany, CacheEvict, CachePut, evict, evictAll, memcachedRing } from 'memcached-ring';
import { type Observable, of } from 'rxjs';

const store = memcachedRing();

interface User {
  id: number;
  admin: boolean;
}

export class Inside {
  private readonly language = 'en';

  @Cacheable()
  async find(id: number, language = this.language) {
    return `${id} ${language}`;
  }

  async change() {
    await evict(this, 'find', 1);
    await evict(this, 'find', 1, 'de');
    await evictAll(this, 'find');
    // @ts-expect-error
    await evict(this, 'find', 'one');
    // @ts-expect-error
    await evict(this, 'find', 1, 'de', 3);
    // @ts-expect-error
    await evict(this, 'lost', 1);
  }
}

export const composed = applyDecorators(
  Cacheable(),
  Cacheable({ tags: (id) => [`${id}`] }),
  CacheEvict({ tags: ['a'] }),
);

export class Users {
  readonly tenant = 'acme';
  private readonly cache = store;

  @Cacheable()
  async all(): Promise<User[]> {
    return [];
  }

  @Cacheable({ store, tags: (id) => [`user:${id.toFixed()}`], ttl: (user) => (user.admin ? '1m' : '1h') })
  async find(id: number, _deep?: boolean): Promise<User> {
    return { id, admin: false };
  }

  @Cacheable({
    store: (users: Users) => users.cache,
    key(name) {
      return [this.tenant, name.toLowerCase()];
    },
  })
  async search(name: string) {
    return [name];
  }

  @Cacheable({ unless: (user) => user.admin, when: (id: number) => id > 0 })
  watch(id: number): Observable<User> {
    return of({ id, admin: false });
  }

  @Cacheable()
  async generic<T>(value: T): Promise<T> {
    return value;
  }

  @Cacheable()
  private async hidden() {
    return 1;
  }

  @Cacheable({ store })
  static async count() {
    return new Users().hidden();
  }

  @CachePut({ method: 'find', args: (user) => [user.id] })
  async save(user: User): Promise<User> {
    return user;
  }

  @CacheEvict({ tags: (id) => [`user:${id}`] })
  @CacheEvict({ method: 'search', all: true })
  async rename(_id: number, _name: string): Promise<void> {}

  @Cacheable({
    as: 'json',
    softTimeout: 100,
    hardTimeout: '2s',
    retryAfter: '10s',
    memory: false,
    resultTags: (users) => users.map((user) => `user:${user.id}`),
  })
  async admins(): Promise<User[]> {
    return [];
  }

  @CachePut({ key: 'newest', resultTags: (user) => [`user:${user.id}`] })
  newest(): Observable<User> {
    return of({ id: 1, admin: false });
  }

  @CacheableMany({ method: 'find', idOf: (user) => user.id, when: (ids) => ids.length < 100 })
  async findMany(_ids: readonly number[], _deep?: boolean): Promise<User[]> {
    return [];
  }

  @CacheableMany({ method: 'find', idOf: (user) => user.id, args: (id, options) => [id, options.deep] })
  async findWith(_ids: number[], _options: { deep: boolean }): Promise<(User | null)[]> {
    return [];
  }

  // @ts-expect-error: idOf gets the type of a row
  @CacheableMany({ method: 'find', idOf: (user) => user.uuid })
  async byUuids(_ids: number[]): Promise<User[]> {
    return [];
  }

  @Cacheable({
    version: 2,
    scope(id) {
      return [this.constructor.name, id.toFixed()];
    },
  })
  @CachePut({ key: 'shared', scope: false, version: 'a1f' })
  async scoped(id: number) {
    return id;
  }

  // @ts-expect-error: a scope is worked out for each call
  @Cacheable({ scope: 'acme' })
  async constantScope() {}

  // @ts-expect-error: there is no such method
  @CacheableMany({ method: 'fnid', idOf: (user) => user.id })
  async manyTypo(_ids: number[]): Promise<User[]> {
    return [];
  }

  // @ts-expect-error: the first argument must be a list
  @CacheableMany({ method: 'find', idOf: (user) => user.id })
  async notMany(_id: number): Promise<User[]> {
    return [];
  }

  // @ts-expect-error: the result must be a list
  @CacheableMany({ method: 'find', idOf: () => 1 })
  async oneRow(_ids: number[]): Promise<User> {
    return { id: 1, admin: false };
  }

  // @ts-expect-error: resultTags gets the type of the result
  @Cacheable({ resultTags: (user) => [user.team] })
  async tagged(): Promise<User> {
    return { id: 1, admin: false };
  }

  // @ts-expect-error: a synchronous method
  @Cacheable()
  sum(a: number): number {
    return a;
  }

  // @ts-expect-error: a synchronous method
  @CacheEvict({ tags: ['a'] })
  forget(): void {}

  // @ts-expect-error: the callback gets the method's own argument types
  @Cacheable({ key: (id) => id.toUpperCase() })
  async byId(id: number) {
    return id;
  }

  // @ts-expect-error: the callback gets the type of the result
  @Cacheable({ unless: (user) => user.banned })
  async first(): Promise<User> {
    return { id: 1, admin: false };
  }

  // @ts-expect-error: an Observable's callback gets the type of its emissions
  @Cacheable({ unless: (user) => user.banned })
  latest(): Observable<User> {
    return of({ id: 1, admin: false });
  }

  // @ts-expect-error: there is no such method
  @CacheEvict({ method: 'fnid', all: true })
  async typo(): Promise<void> {}

  // @ts-expect-error: find takes a number
  @CacheEvict({ method: 'find', args: (name) => [name] })
  async mismatch(_name: string): Promise<void> {}
}

void evict(new Users(), 'find', 1);
void evictAll(new Users(), 'find');
// @ts-expect-error: find takes a number
void evict(new Users(), 'find', '1');
