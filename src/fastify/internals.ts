// All that we use of Fastify beyond its documented API. test/fastify/internals.test.ts fails when any of it moves.
import type { FastifyInstance, FastifyReply, FastifyRequest, onSendHookHandler } from 'fastify';

/** Descriptions of Fastify's own symbols. */
const HOOKS = 'fastify.hooks';
const HANDLER_TIMER = 'fastify.request.timeoutTimer';

/** Puts an `onSend` hook ahead of all others. Fastify can only append hooks. False if its list of them has moved. */
export function prependSendHook(fastify: FastifyInstance, hook: onSendHookHandler): boolean {
  const field = Object.getOwnPropertySymbols(fastify).find(({ description }) => description === HOOKS);
  const hooks: unknown = field && Reflect.get(fastify, field)?.onSend;
  if (!Array.isArray(hooks)) return false;
  if (!hooks.includes(hook)) hooks.unshift(hook);
  return true;
}

/** Fastify has no list of routes to ask, only the text that it prints. */
export function hasRoutes(fastify: FastifyInstance): boolean {
  return fastify.printRoutes() !== '(empty tree)';
}

/**
 * A second reply to the same request, which writes to `raw`. Fastify and its plugins keep all of a reply's state in its
 * own fields, so a copy of those is a working reply.
 */
export function copyReply(reply: FastifyReply, raw: FastifyReply['raw']): FastifyReply {
  const copy = Object.create(Object.getPrototypeOf(reply));
  for (const field of Reflect.ownKeys(reply)) {
    // A method that was replaced on this one reply may be bound to it.
    if (typeof copy[field] !== 'function') copy[field] = shallowCopy(Reflect.get(reply, field));
  }
  return Object.assign(copy, { raw, log: reply.log, request: withoutHandlerTimer(reply.request) });
}

/**
 * Fastify clears a request's `handlerTimeout` timer when the response has gone out, and drops a payload whose hooks
 * were running at that moment. The copy's hooks must run to their end, so its request never shows that timer.
 */
function withoutHandlerTimer(request: FastifyRequest): FastifyRequest {
  return new Proxy(request, {
    get: (target, field) =>
      typeof field === 'symbol' && field.description === HANDLER_TIMER ? undefined : Reflect.get(target, field),
  });
}

/** Headers are kept in a plain object and cookies in a `Map`. What one reply adds to them must not reach the other. */
function shallowCopy(value: unknown): unknown {
  if (value instanceof Map) return new Map(value);
  if (Array.isArray(value)) return [...value];
  return value && Object.getPrototypeOf(value) === Object.prototype ? { ...value } : value;
}
