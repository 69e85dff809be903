// All that we use of Nest beyond its public API. test/nest/internals.test.ts fails if one of these moves.
// Nothing here imports Nest, because the decorators work without it.
import { metadata } from './metadata.js';

/** The metadata in which `@Inject()` and `@Optional()` list a class's injected fields. */
const INJECTED_FIELDS = 'self:properties_metadata';
const OPTIONAL_FIELDS = 'optional:properties_metadata';
/** The same for the parameters of its constructor. */
const INJECTED_PARAMETERS = 'self:paramtypes';
/** The types of those parameters, or the tokens that `@Dependencies()` has put in their place. */
const PARAMETER_TYPES = 'design:paramtypes';
/** The token of the request, which GraphQL and microservices export as `CONTEXT`. */
const REQUEST = 'REQUEST';

type Factory = (...dependencies: unknown[]) => unknown;

/** Nest's `InstanceWrapper`. */
interface Provider {
  /** The class, or the factory function. */
  metatype: unknown;
  readonly instance: unknown;
  readonly isAlias: boolean;
  readonly isFactory: boolean;
  /** A factory's dependencies: tokens, or `{ token, optional }`. */
  readonly inject?: readonly unknown[] | null;
  getStaticTransientInstances(): ({ instance: unknown } | undefined)[];
}

/** Nest's `Module`, as `ModulesContainer` holds it. */
export interface NestModule {
  readonly metatype: unknown;
  readonly providers: ReadonlyMap<unknown, Provider>;
  readonly imports: ReadonlySet<NestModule>;
  readonly exports: ReadonlySet<unknown>;
  /** Nest sorts the modules by this for their life cycle hooks. */
  distance: number;
}

/** Does to a class what `@Optional() @Inject(token)` on a field would. */
export function injectOptionalField(type: object, field: symbol, token: string): void {
  const append = (key: string, entry: unknown): void => {
    const present = (metadata.getMetadata?.(key, type) ?? []) as unknown[];
    metadata.defineMetadata?.(key, [...present, entry], type);
  };
  append(INJECTED_FIELDS, { key: field, type: token });
  append(OPTIONAL_FIELDS, field);
}

/** Whether a class gets `REQUEST` in a field or in a parameter of its constructor. */
export function injectsRequest(type: object): boolean {
  return [INJECTED_FIELDS, INJECTED_PARAMETERS, PARAMETER_TYPES]
    .flatMap((key) => (metadata.getMetadata?.(key, type) ?? []) as ({ type?: unknown; param?: unknown } | undefined)[])
    .some((injected) => (injected?.type ?? injected?.param ?? injected) === REQUEST);
}

export function provides(module: NestModule, token: unknown): boolean {
  return module.providers.has(token);
}

/**
 * Makes a global module the last to get its shutdown hooks. Nest 10 goes from the greatest distance to the least.
 * Later versions go the other way, and give each global module the greatest finite one.
 */
export function shutDownLast(module: NestModule): void {
  module.distance = module.distance === Number.MAX_VALUE ? Infinity : -1;
}

/** What a module's providers have made so far. Request-scoped instances are not among them. */
export function instancesIn(module: NestModule): unknown[] {
  return ownProvidersOf(module).flatMap((provider) => [
    provider.instance,
    ...provider.getStaticTransientInstances().map((transient) => transient?.instance),
  ]);
}

/** Passes the result of each of a module's factories through `adapt`, from now on. */
export function adaptFactoryResults(
  module: NestModule,
  adapt: (made: unknown, takesRequest: boolean) => unknown,
): void {
  for (const provider of ownProvidersOf(module).filter(({ isFactory }) => isFactory)) {
    const factory = provider.metatype as Factory;
    const takesRequest = (provider.inject ?? []).some(
      (each) => ((each as { token?: unknown })?.token ?? each) === REQUEST,
    );
    provider.metatype = (...dependencies: unknown[]): unknown => adapt(factory(...dependencies), takesRequest);
  }
}

/** What the modules that this one imports provide under `token`, themselves or by exporting a module. The first counts. */
export function importedInstance(module: NestModule, token: unknown): unknown {
  const visited = new Set<NestModule>();
  const search = (imports: NestModule[]): unknown => {
    for (const imported of imports.filter((each) => !visited.has(each))) {
      visited.add(imported);
      const passedOn = [...imported.imports].filter((inner) => imported.exports.has(inner.metatype));
      const instance = imported.providers.get(token)?.instance ?? search(passedOn);
      if (instance) return instance;
    }
    return undefined;
  };
  return search([...module.imports]);
}

/** An alias (`useExisting`) only points to the instance of another provider, which may be another module's. */
function ownProvidersOf(module: NestModule): Provider[] {
  return [...module.providers.values()].filter(({ isAlias }) => !isAlias);
}
