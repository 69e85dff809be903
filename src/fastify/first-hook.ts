import type { FastifyInstance, FastifyRequest, onSendHookHandler } from 'fastify';

/** Gets a reply's serialised payload, and returns the one that the `onSend` hooks are to see. */
type Interceptor = (payload: unknown) => unknown;

const interceptors = new WeakMap<FastifyRequest, Interceptor>();

const firstHook: onSendHookHandler = (request, _reply, payload, done) => {
  const intercept = interceptors.get(request);
  // If a hook fails, its error passes here too.
  interceptors.delete(request);
  done(null, intercept ? intercept(payload) : payload);
};

/**
 * Puts our `onSend` hook ahead of all others, which may each shape a reply for one user.
 * Fastify can only append hooks, so this reaches for its list. False if the list is not where it was in 5.x.
 */
export function addFirstHook(fastify: FastifyInstance): boolean {
  const field = Object.getOwnPropertySymbols(fastify).find(({ description }) => description === 'fastify.hooks');
  const hooks: unknown = field && Reflect.get(fastify, field)?.onSend;
  if (!Array.isArray(hooks)) return false;
  if (!hooks.includes(firstHook)) hooks.unshift(firstHook);
  return true;
}

/** For the next payload that is sent in answer to this request. */
export function interceptPayload(request: FastifyRequest, interceptor: Interceptor): void {
  interceptors.set(request, interceptor);
}
