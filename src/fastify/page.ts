import { hash } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { FastifyReply } from 'fastify';
import type { Freshness } from './freshness.js';
import { addVary, headerNames } from './headers.js';
import { allowNotModified, interceptPayload } from './send-hooks.js';

/** A reply as its handler made it, before any `onSend` hook. This is what is stored, so fields may only be added. */
export interface Page {
  status: number;
  /** What the handler set, and `null` for what it removed. Hooks set theirs again on each hit. */
  headers: Record<string, number | string | string[] | null>;
  body: string | Buffer | null;
  /** When the page's `Age` was 0. */
  storedAt: number;
  /** The request headers that the reply varies by, each with the hash of its value. */
  variant: Record<string, string>;
  /** Only on a route without a `ttl` of its own. */
  freshness?: Freshness;
}

/** The hash of some request headers. Their values may be secrets, so keys and pages never hold them as they are. */
export function fingerprint(headers: IncomingHttpHeaders, names: readonly string[]): string {
  return hash('sha256', JSON.stringify(names.map((name) => [name, headers[name]])), 'base64url');
}

/** Whether the page was made for these request headers. The key has already matched those in `covered`. */
export function suits({ variant }: Page, headers: IncomingHttpHeaders, covered: readonly string[]): boolean {
  for (const name in variant) {
    if (!covered.includes(name) && variant[name] !== fingerprint(headers, [name])) return false;
  }
  return true;
}

export function mustBeReloaded({ freshness }: Page): boolean {
  return freshness?.mustRevalidate === true && freshness.until <= Date.now();
}

/** Gives the reply the page's status and headers, and returns the payload. */
export function applyPage(page: Page, reply: FastifyReply): string | Buffer | undefined {
  const { headers } = page;
  const varyOfHooks = headers.vary === undefined ? undefined : reply.getHeader('vary');
  for (const name in headers) {
    if (headers[name] === null) reply.removeHeader(name);
    else reply.header(name, headers[name]);
  }
  if (varyOfHooks) addVary(reply, headerNames(varyOfHooks));
  reply.header('x-cache', 'HIT').header('age', Math.max(0, Math.floor((Date.now() - page.storedAt) / 1000)));
  allowNotModified(reply.code(page.status));
  return page.body ?? undefined;
}

export function sendPage(page: Page, reply: FastifyReply): void {
  const payload = applyPage(page, reply);
  // `send` would serialise the body a second time, so it gets none, and the first hook puts it in.
  interceptPayload(reply, (_nothing, proceed) => proceed(null, payload));
  reply.send();
}
