import { warnOnce } from '../base/warnings.js';
import { type AdapterHandle, type CallSettings, checkTagCount, ENDS_STALE, LoadCall } from '../store/index.js';
import type { BoundMethod } from './bound-method.js';
import type { Address } from './keys/call-keys.js';
import { hasScope } from './keys/variants.js';
import type { MethodBody } from './results/decoration.js';
import { isRefusal, KeyChanged, reportRefusal, reportUncached } from './uncached.js';

/** What all calls of one method have in common, for one class and one namespace. */
export interface CallPlan {
  method: BoundMethod;
  handle: AdapterHandle;
  space: AdapterHandle['space'];
  settings: CallSettings;
  /** Those of `settings.tags`. */
  tagKeys: readonly string[];
}

/** One call of a cached method. The store takes this very object down to the server. */
export class MethodCall extends LoadCall {
  readonly plan: CallPlan;
  readonly instance: object;
  readonly args: unknown[];
  readonly address: Address;
  /** Unset for a row of a batch, which the batch's own method loads. */
  body: MethodBody | undefined = undefined;
  #running: Promise<unknown> | undefined = undefined;

  constructor(plan: CallPlan, instance: object, args: unknown[], address: Address) {
    super(plan.space, address.key, plan.settings, plan.tagKeys);
    if (address.tags.length > 0) {
      const tagKeys = plan.tagKeys.slice();
      for (const tag of address.tags) tagKeys.push(plan.space.tagKey(tag));
      this.tagKeys = checkTagCount(tagKeys);
      if (address.hasCallTag) this.callTagAt = plan.tagKeys.length;
    }
    this.plan = plan;
    this.instance = instance;
    this.args = args;
    this.address = address;
  }

  override load(): Promise<unknown> {
    return guardLoad([this], () => (this.#running = this.body!.run(this.instance, this.args)));
  }

  override onInnerCall(inner: LoadCall): void {
    const { address, plan } = inner as Partial<MethodCall>;
    const { declared, name } = this.plan.method;
    if (!hasScope(address?.variant ?? '') || hasScope(this.address.variant) || declared.options.scope === false) return;
    const message =
      `${name} has no scope, but calls ${plan!.method.name}, which has one. So one caller may get another's result. ` +
      'Give it that scope too, or scope: false if its result is the same for everybody.';
    warnOnce(declared, 'inner scope', message);
  }

  override onHit(value: unknown): unknown {
    return this.body?.fromCache ? this.body.fromCache(value) : value;
  }

  /** If the store turns the call down, its caller gets what the method gives. */
  override otherwise(outcome: Promise<unknown>): Promise<unknown> {
    const { body, instance, plan } = this;
    if (!body) return outcome;
    return outcome.then(body.fromCache, async (error: unknown) => {
      if (!(error instanceof KeyChanged || isRefusal(error))) throw error;
      // If the method has run, it does not run again. If the error was its own, this throws it.
      const result = await (this.#running ?? body.run(instance, this.args));
      if (isRefusal(error)) reportRefusal(plan.handle, plan.method.name, plan.method.declared.member, error);
      return plan.method.declared.asIfCached(result, plan.handle);
    });
  }
}

/**
 * Runs the load of some calls, and throws `KeyChanged` if its result would go under the keys of others. A load starts
 * after the lookup, and by then the caller may have changed an argument. While the caller waits, only the method itself
 * changes them, which does no harm. Once the caller has a stale value, it may go on to. And a method may read its scope
 * at any time. So those must still be the same at the end.
 */
export function guardLoad<T>(calls: readonly MethodCall[], load: () => Promise<T>): Promise<T> {
  const { plan, instance, address } = calls[0]!;
  const { method, handle } = plan;
  const hasKey = ({ args, name }: MethodCall): boolean => method.peekKey(handle, instance, args) === name;
  const hasVariant = (call: MethodCall): boolean =>
    method.declared.variants.peek(handle, instance, call.args) === call.address.variant;
  const refuse = (): never => {
    const changed = new KeyChanged(method.name);
    // Code that edits its arguments fails every refresh in the background, so its stale value would never be replaced.
    if (calls.some(({ isAnswered }) => isAnswered)) Object.assign(changed, { [ENDS_STALE]: true });
    reportUncached(handle, method.name, changed);
    throw changed;
  };
  if (!calls.every(hasKey)) refuse();
  const { staleWhileRevalidate, softTimeout } = plan.settings;
  if (address.variant === '' && staleWhileRevalidate === 0 && softTimeout === 0) return load();
  const isUnchanged = (call: MethodCall): boolean => (call.isAnswered ? hasKey(call) : hasVariant(call));
  return load().then((result) => (calls.every(isUnchanged) ? result : refuse()));
}
