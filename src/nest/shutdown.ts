// Nest closes an app in this order. The cache must work through all of it:
//
//     onModuleDestroy → beforeApplicationShutdown → the servers drain → onApplicationShutdown, module by module
//
// Nest's own cache module disconnects in the first step (version 3), or somewhere in the last (version 12).
// So we take its hook away, and call it from a module that comes after all others.
import type { DynamicModule } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import { APP_STORES } from '../decorators/injection/binding.js';
import { type NestModule, shutDownLast } from '../decorators/injection/nest-internals.js';
import type { App } from './app.js';
import { logger } from './logger.js';
import { oncePerApp } from './once-per-app.js';
import { RunningRequests } from './running-requests.js';

const STOCK_HOOKS = ['onModuleDestroy', 'onApplicationShutdown'];
/** A handler may never end, so the wait for those whose clients have gone has a limit. */
const LONGEST_WAIT = 3000;

/** Disconnects one app's caches, as the last step of its shutdown. */
export class Shutdown {
  readonly #app: App;
  readonly #host: HttpAdapterHost;
  readonly #requests = new RunningRequests();
  readonly #disconnects: (() => Promise<void>)[] = [];

  constructor(app: App, host: HttpAdapterHost) {
    this.#app = app;
    this.#host = host;
  }

  /** `cache` is what `CACHE_MANAGER` gives, which a test may have replaced by anything. */
  takeOver(cache: Record<string, () => Promise<void>> | undefined): void {
    for (const hook of STOCK_HOOKS) {
      if (!cache || !Object.hasOwn(cache, hook)) continue;
      this.#disconnects.push(cache[hook]!.bind(cache));
      delete cache[hook];
    }
  }

  onModuleInit(): void {
    const server = this.#host.httpAdapter?.getHttpServer();
    if (typeof server?.on === 'function') this.#requests.watch(server);
  }

  async onApplicationShutdown(): Promise<void> {
    const running = await this.#requests.drain(LONGEST_WAIT);
    if (running > 0) {
      logger.warn(
        `The cache is closing while ${running} request(s) without a client are still running, so their evictions ` +
          'will be lost. Wait for long handlers in beforeApplicationShutdown.',
      );
    }
    this.#app.isShutDown = true;
    for (const stop of this.#app.watchStops.splice(0)) stop();
    await Promise.all(this.#disconnects.map((disconnect) => disconnect()));
  }
}

class MemcachedShutdownModule {}

function createShutdown(modules: NestModule[], app: App, host: HttpAdapterHost): Shutdown {
  shutDownLast(modules.find(({ metatype }) => metatype === MemcachedShutdownModule)!);
  return new Shutdown(app, host);
}

/** Apart from `appModule`, because on Nest 10 the module that shuts down last also starts last. */
export const shutdownModule: DynamicModule = {
  module: MemcachedShutdownModule,
  global: true,
  providers: [oncePerApp(Shutdown, [APP_STORES, HttpAdapterHost], createShutdown)],
  exports: [Shutdown],
};
