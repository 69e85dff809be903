// The state of `this` is not in a key. Where it can be seen to differ between callers, that is not passed over in silence.
import { isObject, kindOf } from '../base/kind.js';
import { warnOnce } from '../base/warnings.js';
import type { AdapterHandle } from '../store/index.js';
import { classOf } from './class-of.js';
import { appsOf, providerNumberOf, requestUseOfFactory } from './injection/binding.js';
import { type RequestUse, requestUseOf } from './injection/nest-internals.js';
import { Uncacheable } from './uncached.js';

/** A class may get an instance for each request. If that many have not differed, further ones are not looked at. */
const MOST_COMPARED = 100;

/** Watches the instances on which one method is called, if it has neither a `scope` nor a `key`. */
export class InstanceState {
  readonly #method: string;
  readonly #requestUse: RequestUse | undefined;
  readonly #compared = new WeakSet<object>();
  #comparisonsLeft = MOST_COMPARED;
  /** The settings of the first instance that used each namespace. */
  readonly #firstSettings = new WeakMap<object, string>();

  constructor(method: string, instance: object) {
    const type = typeof instance === 'object' ? classOf(instance) : undefined;
    const isReached = type && appsOf(instance).some((app) => app.reachesRequest(type));
    this.#method = method;
    this.#requestUse = type && (requestUseOf(type) ?? (isReached ? 'indirect' : undefined));
  }

  /** Throws `Uncacheable` if the result may depend on the request. */
  check(handle: AdapterHandle, instance: object): void {
    const use = this.#requestUse ?? requestUseOfFactory(instance);
    // The store's scope does not settle a direct use. It may be a tenant's, while the method reads the user.
    if (use === 'direct' || (use && !handle.settings.decorators.scope)) throw this.#dependsOnRequest(use);
    if (!use && this.#comparisonsLeft > 0 && !this.#compared.has(instance)) this.#compare(handle, instance);
  }

  #compare({ site }: AdapterHandle, instance: object): void {
    this.#compared.add(instance);
    this.#comparisonsLeft--;
    const settings = JSON.stringify([providerNumberOf(instance), settingsOf(instance, 1)]);
    if (!this.#firstSettings.has(site)) this.#firstSettings.set(site, settings);
    if (this.#firstSettings.get(site) === settings) return;
    const message =
      `${this.#method} is called on two objects that were set up differently, and they share its results. Give its ` +
      'decorator a scope, such as scope() { return this.region; }, or scope: false if the result is the same for both.';
    warnOnce(this, 'instances', message);
  }

  #dependsOnRequest(use: RequestUse): Uncacheable {
    const how = use === 'direct' ? 'provider injects REQUEST' : 'provider reaches the request through another';
    return new Uncacheable(
      'no-scope',
      `${this.#method} runs uncached, because its ${how}, and one user could get another's result. Give its ` +
        'decorator a scope, such as scope() { return this.request.user.id; }, or scope: false if the result is the same ' +
        `for everybody. ${use === 'direct' ? "If the store's scope is enough, give scope: () => null." : 'Or give the store a scope.'}`,
    );
  }
}

/** The texts, numbers and flags in its fields, and in plain objects there. No getter is run. */
function settingsOf(holder: object, depthLeft: number): unknown[] {
  return Object.entries(Object.getOwnPropertyDescriptors(holder)).flatMap(([name, { value }]): unknown[] => {
    if (['string', 'number', 'boolean'].includes(typeof value)) return [name, value];
    return depthLeft > 0 && isObject(value) && kindOf(value) === 'plain' ? settingsOf(value, depthLeft - 1) : [];
  });
}
