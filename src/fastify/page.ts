import { hash } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { FastifyReply } from 'fastify';
import { interceptPayload } from './first-hook.js';

/** A reply as its handler made it, before any `onSend` hook. */
export interface Page {
  status: number;
  /** What the handler set, and `null` for what it removed. Hooks set theirs again on each hit. */
  headers: Record<string, number | string | string[] | null>;
  body: string | Buffer | null;
  storedAt: number;
  /** The request headers that the reply varies by, each with the hash of its value. */
  variant: Record<string, string>;
}

/** The hash of some request headers, which may be secrets. */
export function fingerprint(headers: IncomingHttpHeaders, names: readonly string[]): string {
  return hash('sha256', JSON.stringify(names.map((name) => [name, headers[name]])), 'base64url');
}

/** Sends a page, or 304 if the client has it. */
export function replay(page: Page, reply: FastifyReply): FastifyReply {
  for (const [name, value] of Object.entries(page.headers)) {
    if (value === null) reply.removeHeader(name);
    else reply.header(name, value);
  }
  reply.headers({ 'x-cache': 'HIT', age: Math.max(0, Math.floor((Date.now() - page.storedAt) / 1000)) });
  if (isUnchanged(page, reply.request.headers)) return reply.code(304).send();
  // The body is serialised already, so it goes past `send`.
  interceptPayload(reply.request, () => page.body ?? undefined);
  return reply.code(page.status).send();
}

/** By weak comparison. */
function isUnchanged(page: Page, headers: IncomingHttpHeaders): boolean {
  const held = headers['if-none-match']?.split(',').map((tag) => tag.trim().replace(/^W\//, '')) ?? [];
  return page.status < 300 && (held.includes('*') || held.includes(String(page.headers.etag).replace(/^W\//, '')));
}
