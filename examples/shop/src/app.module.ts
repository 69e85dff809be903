import { ClassSerializerInterceptor, Module, ValidationPipe } from '@nestjs/common';
import { APP_INTERCEPTOR, APP_PIPE } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { CacheModule, memcachedRing } from 'memcached-ring/nest';
import { ClsModule, ClsService } from 'nestjs-cls';
import { DataSource } from 'typeorm';
import { addTransactionalDataSource, runOnTransactionComplete } from 'typeorm-transactional';
import { DatabaseWatchModule } from './database-watch.module.js';
import { ProductsModule } from './products/products.module.js';
import { noteTenant } from './tenant.js';

@Module({
  imports: [
    ClsModule.forRoot({ global: true, middleware: { mount: true, setup: noteTenant } }),
    TypeOrmModule.forRootAsync({
      useFactory: () => ({ type: 'postgres', url: process.env.DATABASE_URL, autoLoadEntities: true }),
      dataSourceFactory: async (options) => addTransactionalDataSource(new DataSource(options!)),
    }),
    // This is the only place that tells the cache of tenants, builds and transactions.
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
      }),
    }),
    DatabaseWatchModule,
    ProductsModule,
  ],
  providers: [
    { provide: APP_PIPE, useValue: new ValidationPipe({ transform: true, whitelist: true }) },
    { provide: APP_INTERCEPTOR, useClass: ClassSerializerInterceptor },
  ],
})
export class AppModule {}
