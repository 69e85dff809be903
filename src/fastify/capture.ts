import { hash } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { setImmediate } from 'node:timers';
import type { FastifyReply, onErrorHookHandler } from 'fastify';
import { interceptPayload } from './first-hook.js';
import { fingerprint, type Page } from './page.js';
import { headerNames } from './route-options.js';

/** A page whose variant is not yet known. */
type Draft = Omit<Page, 'variant'>;

const SHAREABLE_STATUSES = [200, 203, 204, 300, 301, 308];
const UNSHAREABLE_DIRECTIVE = /\b(?:private|no-store|no-cache)\b/i;
/** These describe one transmission, not the reply. */
const TRANSIENT_HEADERS = ['connection', 'keep-alive', 'transfer-encoding', 'date', 'age', 'x-cache'];

const failed = new WeakSet<FastifyReply>();

/** An error handler may answer with any status, so the status does not tell of every failure. */
export const noteFailure: onErrorHookHandler = (_request, reply, _error, done) => {
  failed.add(reply);
  done();
};

/**
 * Runs a handler, and resolves with its reply if that may be shared. The page is what the handler sent. Whether and
 * with whom it is shared is judged by the headers that go out, because hooks set cookies and `Vary` too.
 */
export function capture(reply: FastifyReply, runHandler: () => Promise<unknown>): Promise<Page | undefined> {
  const asked = { ...reply.request.headers };
  const changedHeaders = watchHeaders(reply);
  let draft: Draft | undefined;
  return new Promise((finish) => {
    const giveUp = (): void => finish(undefined);
    // Once the client has left, the head may never be written. Hooks get one more turn to bring it about.
    const giveUpAfterClose = (): void => {
      if (reply.raw.destroyed || reply.request.socket?.destroyed) setImmediate(giveUp);
      else reply.raw.once('close', giveUp);
    };
    interceptPayload(reply.request, (payload) => {
      draft = draftOf(reply, payload, changedHeaders);
      if (draft) giveUpAfterClose();
      else giveUp();
      return payload;
    });
    afterHead(reply, () => finish(draft && isShareable(reply) ? complete(draft, reply, asked) : undefined));
    runHandler().then((result) => {
      if (reply.sent) giveUp();
      // Fastify sends a result even if the client has left. Without one, nothing may ever be sent.
      else if (result === undefined) giveUpAfterClose();
    }, giveUp);
  });
}

/** No hook runs this late: after those that later plugins add, after middleware, and for a hijacked reply too. */
function afterHead({ raw }: FastifyReply, listener: () => void): void {
  const { writeHead } = raw;
  raw.writeHead = (...args: unknown[]): typeof raw => {
    Reflect.apply(writeHead, raw, args);
    listener();
    return raw;
  };
}

/** Makes the list of the headers that are set or removed from now on. One may be set to what a hook had made it. */
function watchHeaders(reply: FastifyReply): () => string[] {
  const before = reply.getHeaders();
  const written = new Set<string>();
  const { header } = reply;
  reply.header = (name: string, value: unknown): FastifyReply => {
    written.add(name.toLowerCase());
    return header.call(reply, name, value);
  };
  return () => {
    const after = reply.getHeaders();
    return Object.keys({ ...before, ...after }).filter((name) => written.has(name) || after[name] !== before[name]);
  };
}

/** Also gives the reply an ETag. A stream makes no page. */
function draftOf(reply: FastifyReply, payload: unknown, changedHeaders: () => string[]): Draft | undefined {
  const body = Buffer.isBuffer(payload) ? Buffer.from(payload) : (payload ?? null);
  if (!isShareable(reply) || !(body === null || typeof body === 'string' || Buffer.isBuffer(body))) return undefined;
  // Weak, because a hook may compress the body.
  if (!reply.hasHeader('etag')) reply.header('etag', `W/"${hash('sha256', body ?? '', 'base64url').slice(0, 27)}"`);
  const kept = changedHeaders().filter((name) => !TRANSIENT_HEADERS.includes(name));
  const headers = Object.fromEntries(kept.map((name) => [name, structuredClone(reply.getHeader(name) ?? null)]));
  return { status: reply.statusCode, headers, body, storedAt: Date.now() };
}

function complete(draft: Draft, reply: FastifyReply, asked: IncomingHttpHeaders): Page {
  const varies = [
    ...headerNames(draft.headers.vary),
    ...(draft.headers['content-encoding'] ? ['accept-encoding'] : []),
    // A hook that compresses does so again on each hit.
    ...headerNames(outgoing(reply, 'vary')).filter((name) => name !== 'accept-encoding'),
  ];
  return { ...draft, variant: Object.fromEntries(varies.map((name) => [name, fingerprint(asked, [name])])) };
}

/** Whether the reply, as it stands, may go to other clients. */
function isShareable(reply: FastifyReply): boolean {
  return (
    !failed.has(reply) &&
    SHAREABLE_STATUSES.includes(reply.statusCode) &&
    !reply.hasHeader('set-cookie') &&
    !reply.hasHeader('trailer') &&
    !UNSHAREABLE_DIRECTIVE.test(outgoing(reply, 'cache-control')) &&
    !headerNames(outgoing(reply, 'vary')).includes('*')
  );
}

/** Middleware writes to the raw response, whose headers Fastify's own hide. */
function outgoing(reply: FastifyReply, name: string): string {
  return [reply.getHeader(name), reply.raw.getHeader(name)].join();
}
