// Which requests may get a shared page, and which replies may become one.
import type { FastifyReply, FastifyRequest, onErrorHookHandler } from 'fastify';
import { allValuesOf, cacheDirectivesOf, headerNames } from './headers.js';
import type { Page } from './page.js';
import type { RouteCache } from './route-options.js';

const SHAREABLE_STATUSES = [200, 203, 204, 300, 301, 308];
const UNSHAREABLE_DIRECTIVES = ['private', 'no-store', 'no-cache'];
const POLICY_HEADERS = ['content-security-policy', 'content-security-policy-report-only'];
const NONCE = /'nonce-([^']+)'/gi;

const failed = new WeakSet<FastifyReply>();

/** An error handler may answer with any status, even 200, so the status alone does not show every failure. */
export const noteFailure: onErrorHookHandler = (_request, reply, _error, done) => {
  failed.add(reply);
  done();
};

export function isCachedMethod(method: string): boolean {
  return method === 'GET' || method === 'HEAD';
}

export function mayUseCache({ method, headers }: FastifyRequest, { credentials, vary }: RouteCache): boolean {
  if (!isCachedMethod(method)) return false;
  // Only the handler can answer these.
  if ((headers.range ?? headers['if-match'] ?? headers['if-unmodified-since']) !== undefined) return false;
  if (credentials) return true;
  return (
    (headers.authorization === undefined || vary.includes('authorization')) &&
    (headers.cookie === undefined || vary.includes('cookie'))
  );
}

/** Whether this page may go to other clients, by the headers that its reply has so far. */
export function isShareable(page: Page, reply: FastifyReply, status: number): boolean {
  const directives = cacheDirectivesOf(reply);
  return (
    !failed.has(reply) &&
    SHAREABLE_STATUSES.includes(status) &&
    !reply.hasHeader('set-cookie') &&
    !reply.hasHeader('trailer') &&
    !UNSHAREABLE_DIRECTIVES.some((name) => directives.has(name)) &&
    !headerNames(allValuesOf(reply, 'vary')).includes('*') &&
    !holdsNonce(page, reply)
  );
}

/** Each reply has its own nonce in its security policy. A browser would refuse the scripts of a page with an old one. */
function holdsNonce({ body, headers }: Page, reply: FastifyReply): boolean {
  const policies = POLICY_HEADERS.map((name) => allValuesOf(reply, name)).join();
  return Array.from(policies.matchAll(NONCE)).some(([, nonce]) => {
    // A body that the handler compressed cannot be searched.
    if (headers['content-encoding']) return true;
    // A template may have escaped the `+`, `/` and `=` of base64, so this looks for the longest part without them.
    const part = nonce!.split(/[+/=]/).sort((one, other) => other.length - one.length)[0]!;
    return body?.includes(part) || JSON.stringify(headers).includes(part);
  });
}
