import { MemcachedError } from '../base/errors.js';
import { prototypeChain } from '../base/kind.js';
import { metadata, requestInjection } from './binding.js';
import { type Aspect, Delivery, isAsync, type Method } from './delivery.js';
import type { Unknown } from './types.js';

/** A decorator's work on one method. */
export interface Decoration extends Aspect {
  /** Tells of a prototype or class that has the method, and of the one that declares it, if that can be told. */
  placed?(holder: object, declarer: object | undefined): void;
}

/** Leads from a wrapper of ours to the method inside it. */
const ORIGINAL = Symbol.for('memcached-ring.original');

/** Makes a method decorator that works in legacy and in standard syntax. */
export function methodDecorator(title: string, prepare: (name: string) => Decoration): Unknown {
  return (
    target: object,
    context: string | symbol | ClassMethodDecoratorContext,
    descriptor?: PropertyDescriptor,
  ): unknown => {
    const isStandard = typeof context === 'object';
    const method: unknown = isStandard ? context.kind === 'method' && target : descriptor?.value;
    if (typeof method !== 'function')
      throw new MemcachedError('INVALID_ARGUMENT', `${title} can only decorate a method.`);
    const member = isStandard ? context.name : context;
    const { placed, ...aspect } = prepare(String(member));
    const declared = isStandard ? undefined : metadata.getMetadata?.('design:returntype', target, member);
    const wrapper = wrap(method as Method, new Delivery(method as Method, String(member), aspect, declared));
    if (!isStandard) {
      if (typeof target === 'object') requestInjection(target);
      placed?.(target, target);
      return Object.assign(descriptor!, { value: wrapper });
    }
    context.addInitializer(function (this: unknown): void {
      const first: object = context.static ? this : Object.getPrototypeOf(this);
      const declarer = context.static ? first : findDeclarer(first, member, wrapper);
      if (!context.static) requestInjection(declarer ?? first);
      placed?.(first, declarer);
    });
    return wrapper;
  };
}

function wrap(method: Method, delivery: Delivery): Method {
  function cached(this: object, ...args: unknown[]): unknown {
    return delivery.call(this, args);
  }
  Object.defineProperties(cached, {
    name: { value: method.name },
    length: { value: method.length },
    [ORIGINAL]: { value: originalOf(method) },
    // Tells a decorator further out that this returns a promise, without the cost of another async function.
    ...(isAsync(method) && { [Symbol.toStringTag]: { value: 'AsyncFunction' } }),
  });
  // Nest keeps routes and guards on the function itself. A guard that is lost here lets everybody in.
  for (const key of metadata.getOwnMetadataKeys?.(method) ?? []) {
    metadata.defineMetadata?.(key, metadata.getMetadata?.(key, method), cached);
  }
  return cached;
}

function originalOf(method: unknown): unknown {
  return (method as { [ORIGINAL]?: unknown } | undefined)?.[ORIGINAL] ?? method;
}

/** Standard decorators are not shown their class. Another decorator may have wrapped ours, or the method be private. */
function findDeclarer(prototype: object, member: string | symbol, wrapper: Method): object | undefined {
  const candidates = prototypeChain(prototype).filter((holder) => Object.hasOwn(holder, member));
  if (candidates.length === 1) return candidates[0];
  return candidates.find(
    (holder) => originalOf(Object.getOwnPropertyDescriptor(holder, member)?.value) === originalOf(wrapper),
  );
}
