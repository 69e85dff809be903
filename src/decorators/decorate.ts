import { types } from 'node:util';
import { MemcachedError } from '../base/errors.js';
import { prototypeChain } from '../base/kind.js';
import { requestInjection } from './injection/binding.js';
import { metadata } from './injection/metadata.js';
import { type Decoration, isAsync, type Method } from './results/decoration.js';
import { intercept } from './results/intercept.js';
import type { Untyped } from './types.js';

/** Leads from a wrapper of ours to the method inside it. */
const ORIGINAL = Symbol.for('memcached-ring.original');

/** Makes a method decorator that works in legacy and in standard syntax. */
export function methodDecorator(title: string, prepare: (name: string, parameterCount: number) => Decoration): Untyped {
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
    if (types.isGeneratorFunction(method)) {
      const message = `${title} cannot decorate the generator ${String(member)}. Have an async method return an array.`;
      throw new MemcachedError('INVALID_ARGUMENT', message);
    }
    const decoration = prepare(String(member), method.length);
    const returnType = isStandard ? undefined : metadata.getMetadata?.('design:returntype', target, member);
    const wrapper = disguise(intercept(method as Method, String(member), decoration, returnType), method as Method);
    if (!isStandard) {
      if (typeof target === 'object') requestInjection(target);
      decoration.register?.(target, target);
      return Object.assign(descriptor!, { value: wrapper });
    }
    context.addInitializer(function (this: unknown): void {
      const first: object = context.static ? this : Object.getPrototypeOf(this);
      const declarer = context.static ? first : findDeclarer(first, member, wrapper);
      if (!context.static) requestInjection(declarer ?? first);
      decoration.register?.(first, declarer);
    });
    return wrapper;
  };
}

/** Makes a wrapper look like its method to frameworks and to other decorators. */
function disguise(wrapper: Method, method: Method): Method {
  Object.defineProperties(wrapper, {
    name: { value: method.name },
    length: { value: method.length },
    [ORIGINAL]: { value: originalOf(method) },
    // Tells a decorator further out that this returns a promise, without the cost of another async function.
    ...(isAsync(method) && { [Symbol.toStringTag]: { value: 'AsyncFunction' } }),
  });
  // Nest keeps routes and guards on the function itself. A guard that was not copied would let everybody in.
  for (const key of metadata.getOwnMetadataKeys?.(method) ?? []) {
    metadata.defineMetadata?.(key, metadata.getMetadata?.(key, method), wrapper);
  }
  return wrapper;
}

function originalOf(method: unknown): unknown {
  return (method as { [ORIGINAL]?: unknown } | undefined)?.[ORIGINAL] ?? method;
}

/**
 * A standard decorator is not told its class, so this looks for the method along the prototype chain. It finds nothing
 * if the method is private, or if it is overridden and another decorator has wrapped ours.
 */
function findDeclarer(prototype: object, member: string | symbol, wrapper: Method): object | undefined {
  const candidates = prototypeChain(prototype).filter((holder) => Object.hasOwn(holder, member));
  if (candidates.length === 1) return candidates[0];
  return candidates.find(
    (holder) => originalOf(Object.getOwnPropertyDescriptor(holder, member)?.value) === originalOf(wrapper),
  );
}
