// A cached route has two `onSend` hooks of ours, with the application's between them:
//
//     handler -> first hook -> the application's hooks -> last hook -> client
//
// The application's hooks may shape a reply for one user, so a page is taken and put back in the first hook. They also
// add headers that a 304 must carry, as a compressor adds `Vary`, so a reply becomes a 304 only in the last.
import { Readable } from 'node:stream';
import type { FastifyInstance, FastifyReply, onSendHookHandler, RouteOptions } from 'fastify';
import { addVary } from './headers.js';
import { appendSendHook, prependSendHook } from './internals.js';
import { isConditional, isNotModified } from './validators.js';

/** Gets a reply's serialised payload. It calls `proceed` with the one that the application's hooks are to see. */
export type Interceptor = (payload: unknown, proceed: (error: null, payload: unknown) => void) => void;

// These are fields of the reply and not entries of a WeakMap, because every hit sets one.
const INTERCEPTOR = Symbol('memcached-ring.interceptor');
const MAY_BECOME_304 = Symbol('memcached-ring.mayBecome304');
const STATUS_BEFORE_304 = Symbol('memcached-ring.statusBefore304');

interface MarkedReply extends FastifyReply {
  [INTERCEPTOR]?: Interceptor;
  [MAY_BECOME_304]?: boolean;
  [STATUS_BEFORE_304]?: number;
}

/** These describe a body, and a 304 has none. */
const BODY_HEADERS = ['content-length', 'content-type', 'content-encoding', 'content-language'];

/** False if this version of Fastify does not let us go first. */
export function addSendHooks(fastify: FastifyInstance, route: RouteOptions, vary: readonly string[]): boolean {
  if (!prependSendHook(fastify, firstHook)) return false;
  appendSendHook(fastify, route, lastHookFor(vary));
  return true;
}

/** Sets the interceptor for the next payload of this reply. */
export function interceptPayload(reply: FastifyReply, interceptor: Interceptor | undefined): void {
  (reply as MarkedReply)[INTERCEPTOR] = interceptor;
}

/** Lets this reply become a 304, if its client turns out to have it. */
export function allowNotModified(reply: FastifyReply): void {
  if (isConditional(reply.request.headers)) (reply as MarkedReply)[MAY_BECOME_304] = true;
}

/** For a copy of a reply: what the original's client was sent says nothing about what the copy will be given. */
export function forgetNotModified(copy: FastifyReply): void {
  Object.assign(copy, { [MAY_BECOME_304]: false, [STATUS_BEFORE_304]: undefined });
}

/** The status that a client without a copy would have got. */
export function fullStatusOf(reply: FastifyReply): number {
  return (reply.statusCode === 304 && (reply as MarkedReply)[STATUS_BEFORE_304]) || reply.statusCode;
}

/** Frees a payload that is not going to be sent. */
export function discard(payload: unknown): void {
  if (payload instanceof Readable) payload.destroy();
}

const firstHook: onSendHookHandler = (_request, reply: MarkedReply, payload, done) => {
  const intercept = reply[INTERCEPTOR];
  if (!intercept) return done(null, payload);
  // If a later hook fails, its error passes through here too, and must stay as it is.
  reply[INTERCEPTOR] = undefined;
  intercept(payload, done);
};

function lastHookFor(vary: readonly string[]): onSendHookHandler {
  return (_request, reply: MarkedReply, payload, done) => {
    addVary(reply, vary);
    // Fastify gives an empty reply to HEAD the length 0, even a 304 that the handler sent itself.
    if (reply.statusCode === 304) reply.removeHeader('content-length');
    if (!reply[MAY_BECOME_304] || !isNotModified(reply)) return done(null, payload);
    reply[STATUS_BEFORE_304] = reply.statusCode;
    reply.code(304);
    for (const name of BODY_HEADERS) reply.removeHeader(name);
    discard(payload);
    done(null, null);
  };
}
