import { invalid } from '../../base/errors.js';
import { isObject } from '../../base/kind.js';
import type { AdapterHandle } from '../../store/index.js';
import type { ValueCodec } from '../../values/index.js';
import type { PerCall } from '../types.js';
import { Uncacheable, whatMakesNoKey } from '../uncached.js';
import { type KnownClasses, spellArguments } from './argument-key.js';

/** A decorator's option `scope`. */
export type ScopeOption = PerCall<unknown> | false | undefined;

export function readScope(value: unknown, name: string): ScopeOption {
  if (value !== false && typeof value !== 'function') throw invalid(name, 'a function or false', value);
  return value as ScopeOption;
}

export function hasScope(variant: string): boolean {
  return variant.startsWith('scope:');
}

/**
 * Spells out who is asking, and which build. Two calls share an entry only if this text is the same. The store's part
 * comes before the slash, and the decorator's own after it:
 *
 *     scope:"acme"     scope:"acme"/7,version:"a1f"     version:/2
 */
export class Variants {
  readonly #scope: ScopeOption;
  readonly #version: string;
  readonly #classes: KnownClasses = new Map();
  /** Calls come in runs of one scope, and all have one version. */
  #last: { decorators: object; stores: unknown; own: unknown; text: string } | undefined;

  constructor(scope: ScopeOption, version: string | number | undefined) {
    this.#scope = scope;
    this.#version = version === undefined ? '' : `/${JSON.stringify(version)}`;
  }

  /** The variant of one call of the method `name`. It is empty if there is no scope and no version. */
  of({ settings, codec }: AdapterHandle, name: string, instance: object, args: unknown[]): string {
    const { decorators } = settings;
    const hasStores = decorators.scope !== undefined && this.#scope !== false;
    const stores = hasStores ? decorators.scope!() : undefined;
    const own = this.#scope && !(hasStores && stores === undefined) ? this.#scope.apply(instance, args) : undefined;
    const last = this.#last;
    if (last?.decorators === decorators && Object.is(last.stores, stores) && Object.is(last.own, own)) return last.text;

    let scope = hasStores ? this.#spell(stores, "The store's scope", name, codec) : '';
    if (this.#scope) scope += `/${this.#spell(own, "The decorator's scope", name, codec)}`;
    const version = (decorators.version === undefined ? '' : JSON.stringify(decorators.version)) + this.#version;
    const text = [scope && `scope:${scope}`, version && `version:${version}`].filter(Boolean).join();
    // An object may have changed by the next call.
    this.#last = isObject(stores) || isObject(own) ? undefined : { decorators, stores, own, text };
    return text;
  }

  /** The variant, or `undefined` if the caller has no usable scope, as when its callback throws in a worker. */
  peek(handle: AdapterHandle, instance: object, args: unknown[]): string | undefined {
    try {
      return this.of(handle, '', instance, args);
    } catch {
      return undefined;
    }
  }

  #spell(scope: unknown, whose: string, name: string, codec: ValueCodec): string {
    if (scope === undefined) {
      throw new Uncacheable(
        'no-scope',
        `${whose} is undefined in a call of ${name}, so such calls run uncached. Make them where the scope is known, ` +
          'or give the decorator scope: false if the result is the same for everybody.',
      );
    }
    try {
      return spellArguments([scope], this.#classes, codec).text;
    } catch (error) {
      throw new Uncacheable(
        'bad-scope',
        `${whose} holds ${whatMakesNoKey(error)} in a call of ${name}, so such calls run uncached. ` +
          'Have it return an id, and not through a promise.',
      );
    }
  }
}
