import { Module, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { MemcachedStore } from 'memcached-ring/nest';
import { watchPostgres } from 'memcached-ring/postgres';
import pg from 'pg';
import { DataSource } from 'typeorm';

/** While the app runs, each write to a table evicts the cached results that name it. */
@Module({})
export class DatabaseWatchModule implements OnModuleInit, OnApplicationShutdown {
  private readonly stop: () => void;

  constructor(
    cache: MemcachedStore,
    private readonly dataSource: DataSource,
  ) {
    this.stop = watchPostgres(pg, cache);
  }

  /** The watcher learns of the database from a query. Without this one, the first request would run uncached. */
  async onModuleInit(): Promise<void> {
    await this.dataSource.query('SELECT 1');
  }

  onApplicationShutdown(): void {
    this.stop();
  }
}
