import { ClassSerializerInterceptor, Module, ValidationPipe } from '@nestjs/common';
import { APP_INTERCEPTOR, APP_PIPE } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { CacheModule, memcachedRing } from 'memcached-ring/nest';
import { ProductsModule } from './products/products.module.js';

@Module({
  imports: [
    // The store finds its servers in MEMCACHED_SERVERS.
    CacheModule.register({ store: memcachedRing({ namespace: 'shop' }) }),
    TypeOrmModule.forRoot({ type: 'postgres', url: process.env.DATABASE_URL, autoLoadEntities: true }),
    ProductsModule,
  ],
  providers: [
    { provide: APP_PIPE, useValue: new ValidationPipe({ transform: true, whitelist: true }) },
    { provide: APP_INTERCEPTOR, useClass: ClassSerializerInterceptor },
  ],
})
export class AppModule {}
