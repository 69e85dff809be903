// All that we use of Fastify beyond its documented API. test/fastify/internals.test.ts fails when any of it moves.
import type { FastifyInstance, FastifyReply, FastifyRequest, onSendHookHandler, RouteOptions } from 'fastify';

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

/**
 * Puts an `onSend` hook behind all others of a route that is being declared. Later plugins have yet to add theirs to it,
 * and Fastify reads the route's options only after them.
 */
export function appendSendHook(fastify: FastifyInstance, route: RouteOptions, hook: onSendHookHandler): void {
  fastify.after(() => {
    route.onSend = [route.onSend ?? [], hook].flat();
  });
}

/** Tells of each header that is set on a reply. `reply.headers()` goes through `reply.header()` too. */
export function onHeaderSet(reply: FastifyReply, listener: (name: string) => void): void {
  const { header } = reply;
  reply.header = function (name: string, value: unknown): FastifyReply {
    listener(name);
    return header.call(this, name, value);
  };
}

/** Tells when a reply's head has been written. No hook runs as late as this: after middleware, and after a hijack too. */
export function onHeadWritten({ raw }: FastifyReply, listener: () => void): void {
  const { writeHead } = raw;
  raw.writeHead = (...args: unknown[]): typeof raw => {
    Reflect.apply(writeHead, raw, args);
    listener();
    return raw;
  };
}

/** `request.signal` is a getter of the prototype, so a field of the request hides it. */
export function setSignal(request: FastifyRequest, signal: AbortSignal): void {
  Object.defineProperty(request, 'signal', { value: signal, configurable: true });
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

/** What a handler gets as its reply: it forwards to whichever reply is `current` at that moment. */
export function forwardingReply(current: () => FastifyReply, onSend: () => void): FastifyReply {
  const raw = forwardingResponse(() => current().raw);
  // Hooks may keep data in a WeakMap by reply, so they must get the reply itself and not this proxy.
  const send = (payload?: unknown): FastifyReply => {
    onSend();
    current().send(payload);
    return proxy;
  };
  // `await reply` waits until the reply has been sent. If the client gets a stale page meanwhile, that is not the
  // handler's reply, so the wait goes on with the copy.
  const then: FastifyReply['then'] = (fulfilled, rejected) => {
    const awaited = current();
    awaited.then(() => (awaited === current() ? fulfilled() : then(fulfilled, rejected)), rejected);
  };
  const own = { raw, send, then };
  const proxy: FastifyReply = new Proxy(current(), {
    get: (_, field) => (Object.hasOwn(own, field) ? Reflect.get(own, field) : Reflect.get(current(), field, proxy)),
    set: (_, field, value) => Reflect.set(current(), field, value),
  });
  return proxy;
}

/** A handler may keep `reply.raw` in a variable, so that has to be forwarded too. */
function forwardingResponse<Raw extends object>(current: () => Raw): Raw {
  const proxy: Raw = new Proxy(current(), {
    get(_, field) {
      const value: unknown = Reflect.get(current(), field);
      if (typeof value !== 'function' || field === 'constructor') return value;
      // Node compares `this` with the response that owns the socket, so a method must not run on the proxy.
      return (...args: unknown[]) => {
        const raw = current();
        const result: unknown = Reflect.apply(Reflect.get(raw, field) as typeof value, raw, args);
        return result === raw ? proxy : result;
      };
    },
    set: (_, field, value) => Reflect.set(current(), field, value),
  });
  return proxy;
}
