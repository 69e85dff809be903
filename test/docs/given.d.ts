// What the manual's snippets take as given.
declare const db: {
  findUser(id: number): Promise<{ name: string }>;
  renameUser(id: number, name: string): Promise<{ name: string }>;
  removeUser(id: number): Promise<void>;
  topProducts(): Promise<string[]>;
};
declare const users: { find(id: number): Promise<{ name: string }> };
declare const app: import('fastify').FastifyInstance;
declare const store: import('memcached-ring').MemcachedStore;
declare const memcachedRing: typeof import('memcached-ring').memcachedRing;
declare const MemcachedClient: typeof import('memcached-ring').MemcachedClient;
declare const Cacheable: typeof import('memcached-ring').Cacheable;
declare const AppModule: import('@nestjs/common').Type;
declare const Tickets: import('@nestjs/common').Type<{ next(): Promise<number> }>;
declare const dataSource: import('typeorm').DataSource;
declare function tracked<T>(transaction: () => Promise<T>): Promise<T>;
declare const evict: typeof import('memcached-ring').evict;
declare const watchPostgres: typeof import('memcached-ring/postgres').watchPostgres;
declare const pg: object;
declare module 'pg';
