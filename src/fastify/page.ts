import { hash } from 'node:crypto';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { headerNames } from './route-options.js';

export type Headers = Record<string, number | string | string[] | undefined>;

/** A reply as it is cached. */
export interface Page {
  status: number;
  /** What the handler set. Hooks set theirs again on each hit. */
  headers: Headers;
  body: Buffer | null;
  storedAt: number;
  /** The request headers that the reply varies by, each with the hash of its value. */
  variant: Record<string, string>;
}

const SHAREABLE_STATUSES = [200, 203, 204, 300, 301, 308];
const UNSHAREABLE_DIRECTIVE = /\b(?:private|no-store|no-cache)\b/i;
/** These describe one transmission, not the reply. */
const TRANSIENT_HEADERS = ['connection', 'keep-alive', 'transfer-encoding', 'content-length', 'date', 'age', 'x-cache'];

/** The hash of some request headers, which may be secrets. */
export function fingerprint(request: FastifyRequest, names: readonly string[]): string {
  return hash('sha256', JSON.stringify(names.map((name) => [name, request.headers[name]])), 'base64url');
}

/** Whether the reply, as it stands, may go to other clients. */
export function isShareable(reply: FastifyReply): boolean {
  return (
    SHAREABLE_STATUSES.includes(reply.statusCode) &&
    !reply.hasHeader('set-cookie') &&
    !UNSHAREABLE_DIRECTIVE.test(String(reply.getHeader('cache-control'))) &&
    !headerNames(reply.getHeader('vary')).includes('*')
  );
}

/** Records a reply, and gives it an ETag. `before` holds the headers from before the handler ran. A stream is no page. */
export function capture(reply: FastifyReply, payload: unknown, before: Headers): Page | undefined {
  const isBytes = typeof payload === 'string' || Buffer.isBuffer(payload);
  if (!isShareable(reply) || !(isBytes || payload === undefined || payload === null)) return undefined;
  const body = isBytes ? Buffer.from(payload) : null;
  // Weak, because a later hook may compress the body.
  if (!reply.hasHeader('etag')) reply.header('etag', `W/"${hash('sha256', body ?? '', 'base64url').slice(0, 27)}"`);
  const headers = Object.entries(reply.getHeaders()).filter(
    ([name, value]) => !TRANSIENT_HEADERS.includes(name) && value !== before[name],
  );
  const varies = [
    ...headerNames(reply.getHeader('vary')),
    ...(reply.hasHeader('content-encoding') ? ['accept-encoding'] : []),
  ];
  return {
    status: reply.statusCode,
    headers: Object.fromEntries(headers),
    body,
    storedAt: Date.now(),
    variant: Object.fromEntries(varies.map((name) => [name, fingerprint(reply.request, [name])])),
  };
}

/** Whether the page is the variant that this request asks for. */
export function suits(page: Page, request: FastifyRequest): boolean {
  return Object.entries(page.variant).every(([name, value]) => fingerprint(request, [name]) === value);
}

/** Whether the client has this page already, by weak comparison. */
export function isUnchanged(page: Page, request: FastifyRequest): boolean {
  const held = request.headers['if-none-match']?.split(',').map((tag) => tag.trim().replace(/^W\//, '')) ?? [];
  return page.status < 300 && (held.includes('*') || held.includes(String(page.headers.etag).replace(/^W\//, '')));
}
