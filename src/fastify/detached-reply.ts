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
