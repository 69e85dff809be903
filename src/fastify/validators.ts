// Conditional requests, by section 13 of RFC 9110.
import { hash } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { FastifyReply } from 'fastify';
import { parseDate } from './http-date.js';

/** A tag may hold commas. Some handlers send theirs without quotes. */
const ENTITY_TAG = /(?:W\/)?("[^"]*"|[^\s,]+)/g;

/** The tag is weak, because a hook may compress the body. */
export function entityTagOf(body: string | Buffer | null): string {
  return `W/"${hash('sha256', body ?? '', 'base64url').slice(0, 27)}"`;
}

export function isConditional(headers: IncomingHttpHeaders): boolean {
  return headers['if-none-match'] !== undefined || headers['if-modified-since'] !== undefined;
}

/** Whether the client has this reply already. `If-Modified-Since` counts only without `If-None-Match`. */
export function isNotModified(reply: FastifyReply): boolean {
  if (reply.statusCode >= 300) return false;
  const { 'if-none-match': held, 'if-modified-since': since } = reply.request.headers;
  if (held === undefined) return parseDate(reply.getHeader('last-modified')) <= parseDate(since);
  const current = String(reply.getHeader('etag')).replace(/^W\//, '');
  return Array.from(held.matchAll(ENTITY_TAG)).some(([, tag]) => tag === '*' || tag === current);
}
