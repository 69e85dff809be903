import { ClassSerializerInterceptor, Module, type OnModuleInit, ValidationPipe } from '@nestjs/common';
import { APP_INTERCEPTOR, APP_PIPE } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { CacheModule, memcachedRing } from 'memcached-ring/nest';
import { watchPostgres } from 'memcached-ring/postgres';
import { ClsModule, ClsService } from 'nestjs-cls';
import pg from 'pg';
import { DataSource } from 'typeorm';
import { addTransactionalDataSource, runOnTransactionComplete } from 'typeorm-transactional';
import { ProductsModule } from './products/products.module.js';
import { noteTenant } from './tenant.js';

@Module({
  imports: [
    ClsModule.forRoot({ global: true, middleware: { mount: true, setup: noteTenant } }),
    TypeOrmModule.forRootAsync({
      useFactory: () => ({ type: 'postgres', url: process.env.DATABASE_URL, autoLoadEntities: true }),
      dataSourceFactory: async (options) => addTransactionalDataSource(new DataSource(options!)),
    }),
    // This is the only place that tells the cache of tenants, builds, transactions and writes.
    CacheModule.registerAsync({
      isGlobal: true,
      inject: [ClsService, DataSource],
      useFactory: (cls: ClsService, dataSource: DataSource) => ({
        // The store finds its servers in MEMCACHED_SERVERS.
        store: memcachedRing({
          namespace: 'shop',
          enabled: process.env.CACHE !== 'off',
          decorators: { scope: () => cls.get('tenant'), version: process.env.BUILD_ID },
          transactions: {
            current: () => dataSource.manager.queryRunner && dataSource.manager,
            onEnd: runOnTransactionComplete,
          },
        }),
        // Each write to a table evicts the cached results that name it.
        watch: (store) => watchPostgres(pg, store),
      }),
    }),
    ProductsModule,
  ],
  providers: [
    { provide: APP_PIPE, useValue: new ValidationPipe({ transform: true, whitelist: true }) },
    { provide: APP_INTERCEPTOR, useClass: ClassSerializerInterceptor },
  ],
})
export class AppModule implements OnModuleInit {
  constructor(private readonly dataSource: DataSource) {}

  /** The watcher learns of the database from a query. Without this one, the first request would run uncached. */
  async onModuleInit(): Promise<void> {
    await this.dataSource.query('SELECT 1');
  }
}
