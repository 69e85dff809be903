// A handler may still be running when its client is answered with a stale page or a timeout. What it sends then is
// wanted for the cache, but must not reach the response that has gone out.
import { type IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { PassThrough } from 'node:stream';
import type { FastifyReply } from 'fastify';
import { type ReplyHeaders, resetHeaders } from './headers.js';
import { copyReply } from './internals.js';
import { forgetNotModified } from './send-hooks.js';

/** A copy of the reply, with these headers. It runs the route's hooks as any reply does, but has no client. */
export function detachedCopyOf(reply: FastifyReply, headers: ReplyHeaders, status: number): FastifyReply {
  const raw = new ServerResponse(reply.request.raw as IncomingMessage);
  raw.assignSocket(new PassThrough().resume() as unknown as Socket);
  raw.statusCode = status;
  const copy = copyReply(reply, raw);
  resetHeaders(copy, headers);
  forgetNotModified(copy);
  return copy;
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
