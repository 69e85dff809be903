import 'reflect-metadata';
import { Controller, Get, Query, Req, ValidationPipe } from '@nestjs/common';
import { APP_PIPE } from '@nestjs/core';
import { Type } from 'class-transformer';
import { IsDate, IsInt, IsOptional, ValidateNested } from 'class-validator';
import { describe, expect, test } from 'vitest';
import { Cacheable, CacheEvict, CacheModule } from '../../src/nest/index.js';
import { captureWarnings, openStore, sharedCluster } from '../support/servers.js';
import { PLATFORMS, startApp } from './apps.js';

const cluster = sharedCluster();

class Range {
  @Type(() => Date) @IsDate() from = new Date(0);
}

class PageDto {
  @Type(() => Number) @IsInt() page = 1;
  @IsOptional() name?: string;
  @ValidateNested() @Type(() => Range) range = new Range();
}

describe.each(Object.keys(PLATFORMS))('on %s', (platform) => {
  function start() {
    let runs = 0;
    @Controller()
    class Routes {
      @Get('list')
      @Cacheable()
      async list(@Query() query: PageDto) {
        return `${query.constructor.name} ${query.page}, run ${++runs}`;
      }
      @Get('forget')
      @CacheEvict({ method: 'list', args: (query) => [query] })
      async forget(@Query() _query: PageDto) {}
      @Get('whoami')
      @Cacheable()
      async whoami(@Req() request) {
        return request.headers.user;
      }
    }
    const imports = [CacheModule.register({ store: openStore({ servers: cluster.servers, ttl: 0 }) })];
    const providers = [{ provide: APP_PIPE, useValue: new ValidationPipe({ transform: true }) }];
    return startApp({ imports, providers, controllers: [Routes] }, platform);
  }

  test('each distinct validated DTO has one entry, which an eviction finds', async () => {
    const { text } = await start();
    expect(await text('/list')).toBe('PageDto 1, run 1');
    expect(await text('/list?page=1')).toBe('PageDto 1, run 1');
    expect(await text('/list?page=2&name=a')).toBe('PageDto 2, run 2');
    expect(await text('/list?name=a&page=2')).toBe('PageDto 2, run 2');
    await text('/forget?page=1');
    expect(await text('/list')).toBe('PageDto 1, run 3');
    expect(await text('/list?page=2&name=a')).toBe('PageDto 2, run 2');
  });

  test('a method that takes the request runs uncached, and one warning points to key', async () => {
    const [{ request }, warnings] = [await start(), captureWarnings()];
    for (const user of ['ada', 'bob']) expect(await (await request('/whoami', { user })).text()).toBe(user);
    expect(warnings).toEqual([expect.stringMatching(/Routes\.whoami .* key: /)]);
  });
});
