import type { FactoryProvider, InjectionToken } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import type { NestModule } from '../decorators/injection/nest-internals.js';

/**
 * A provider that an app has only one of. `make` gets the app's modules, and then what `inject` lists.
 * Nest 10 runs a module's factories again when a lazily loaded module imports it, and forgets what they made before.
 */
export function oncePerApp<Given extends unknown[]>(
  provide: InjectionToken,
  inject: InjectionToken[],
  make: (modules: NestModule[], ...given: Given) => object,
): FactoryProvider {
  const made = new WeakMap<ModulesContainer, object>();
  const useFactory = (modules: ModulesContainer, ...given: Given): unknown => {
    if (!made.has(modules)) made.set(modules, make([...modules.values()], ...given));
    return made.get(modules);
  };
  return { provide, inject: [ModulesContainer, ...inject], useFactory };
}
