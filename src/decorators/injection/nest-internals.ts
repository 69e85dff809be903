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

/** The description of the symbol under which nestjs-cls provides the request. */
const CLS_REQUEST = 'CLS_REQ';

/** Whether a provider has `REQUEST` itself, or can only reach the request through other providers. */
export type RequestUse = 'direct' | 'indirect';

type Factory = (...dependencies: unknown[]) => unknown;

/** Nest's `InstanceWrapper`. */
interface Provider {
  readonly token: unknown;
  /** The class, or the factory function. */
  metatype: unknown;
  readonly instance: unknown;
  readonly isAlias: boolean;
  readonly isFactory: boolean;
  /** A factory's dependencies: tokens, or `{ token, optional }`. */
  readonly inject?: readonly unknown[] | null;
  /** The providers that it was given. They are known once it has been made. */
  getCtorMetadata(): (Provider | undefined)[] | undefined;
  getPropertiesMetadata(): { wrapper?: Provider }[] | undefined;
  getStaticTransientInstances(): ({ instance: unknown } | undefined)[];
}

/** Nest's `Module`, as `ModulesContainer` holds it. */
export interface NestModule {
  readonly metatype: unknown;
  readonly providers: ReadonlyMap<unknown, Provider>;
  readonly controllers: ReadonlyMap<unknown, Provider>;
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

/** As far as the metadata of the class, and of the classes that it injects, can tell. */
export function requestUseOf(type: object): RequestUse | undefined {
  const tokensOf = (each: unknown): unknown[] =>
    (typeof each === 'function' ? [INJECTED_FIELDS, INJECTED_PARAMETERS, PARAMETER_TYPES] : [])
      .flatMap(
        (key) =>
          (metadata.getMetadata?.(key, each as object) ?? []) as ({ type?: unknown; param?: unknown } | undefined)[],
      )
      .map((injected) => injected?.type ?? injected?.param ?? injected);
  if (tokensOf(type).includes(REQUEST)) return 'direct';
  return allFrom<unknown>([type], tokensOf).some(isRequestToken) ? 'indirect' : undefined;
}

/** Whether a provider or a controller of this class was given anything that leads to the request. */
export function reachesRequest(module: NestModule, type: object): boolean {
  return leadsToRequest(
    [...module.providers.values(), ...module.controllers.values()].filter(({ metatype }) => metatype === type),
  );
}

function leadsToRequest(providers: Provider[]): boolean {
  const givenTo = (provider: Provider): Provider[] =>
    [
      ...(provider.getCtorMetadata() ?? []),
      ...(provider.getPropertiesMetadata() ?? []).map(({ wrapper }) => wrapper),
    ].filter((each) => each !== undefined);
  return allFrom(providers, givenTo).some(({ token }) => isRequestToken(token));
}

function isRequestToken(token: unknown): boolean {
  return token === REQUEST || (typeof token === 'symbol' && token.description === CLS_REQUEST);
}

/** These, and all that can be reached from them. */
function allFrom<T>(starts: T[], next: (each: T) => T[]): T[] {
  const all = new Set(starts);
  for (const each of all) for (const further of next(each)) all.add(further);
  return [...all];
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

/** What the application has made itself, and provides with `useFactory` or `useValue`. */
export function handMadeInstancesIn(module: NestModule): unknown[] {
  return ownProvidersOf(module).flatMap(({ isFactory, metatype, instance }) =>
    isFactory || !metatype ? [instance] : [],
  );
}

/** Passes the result of each of a module's factories through `adapt`, from now on. */
export function adaptFactoryResults(
  module: NestModule,
  adapt: (made: unknown, requestUse: RequestUse | undefined) => unknown,
): void {
  for (const provider of ownProvidersOf(module).filter(({ isFactory }) => isFactory)) {
    const factory = provider.metatype as Factory;
    const takesRequest = (provider.inject ?? []).some(
      (each) => ((each as { token?: unknown })?.token ?? each) === REQUEST,
    );
    let reaches: boolean | undefined;
    provider.metatype = (...dependencies: unknown[]): unknown => {
      reaches ??= leadsToRequest([provider]);
      return adapt(factory(...dependencies), takesRequest ? 'direct' : reaches ? 'indirect' : undefined);
    };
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
