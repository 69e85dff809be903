import 'reflect-metadata';
import { Controller, Get, type INestApplication, Injectable, Module, Param, ParseIntPipe, Put } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Cacheable, CacheEvict, CacheModule, type MemcachedStore } from 'memcached-ring/nest';
import { database, type User } from '../shared.js';

@Injectable()
class Users {
  @Cacheable({ ttl: '1m', tags: (id) => [`user:${id}`] })
  async find(id: number): Promise<User> {
    return database.findUser(id);
  }

  @CacheEvict({ tags: (id) => [`user:${id}`] })
  async rename(id: number, name: string): Promise<User> {
    await database.renameUser(id, name);
    return { id, name };
  }
}

@Controller('users')
class UsersController {
  constructor(private readonly users: Users) {}

  @Get(':id')
  find(@Param('id', ParseIntPipe) id: number): Promise<User> {
    return this.users.find(id);
  }

  @Put(':id/:name')
  rename(@Param('id', ParseIntPipe) id: number, @Param('name') name: string): Promise<User> {
    return this.users.rename(id, name);
  }
}

export async function startNestApp(store: MemcachedStore): Promise<INestApplication> {
  @Module({ imports: [CacheModule.register({ store })], controllers: [UsersController], providers: [Users] })
  class AppModule {}

  const app = await NestFactory.create(AppModule, { logger: ['error', 'warn'] });
  await app.listen(0, '127.0.0.1');
  return app;
}
