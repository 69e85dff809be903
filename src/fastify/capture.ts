import type { IncomingHttpHeaders } from 'node:http';
import { isDeepStrictEqual } from 'node:util';
import type { FastifyReply } from 'fastify';
import { MemcachedError } from '../base/errors.js';
import { setImmediate } from '../base/timers.js';
import { creationTimeOf, freshnessOf } from './freshness.js';
import { addVary, allValuesOf, copyHeaders, headerNames, type ReplyHeaders } from './headers.js';
import { onHeaderSet, onHeadWritten } from './internals.js';
import { fingerprint, type Page } from './page.js';
import type { RouteCache } from './route-options.js';
import { allowNotModified, fullStatusOf, type Interceptor, interceptPayload } from './send-hooks.js';
import { isShareable } from './sharing.js';
import { entityTagOf } from './validators.js';

/** These describe one connection or one transmission, and not the page. So do those that `Connection` names. */
const UNSTORED_HEADERS = headerNames(`
  connection keep-alive proxy-connection te transfer-encoding upgrade
  proxy-authenticate proxy-authentication-info proxy-authorization date age x-cache`);

/**
 * Makes a page of what a handler sends. The page is the reply as it reaches the first hook. Whether it is shared, with
 * whom and for how long is decided when the head is written, because hooks set cookies, `Vary` and `Cache-Control` too.
 */
export class Capture {
  /** `undefined` if there is nothing to share. On a route with stale options, a server error rejects it. */
  readonly page: Promise<Page | undefined>;
  /** What the hooks before the handler had set. */
  readonly headersBefore: ReplyHeaders;
  readonly #cache: RouteCache;
  readonly #onServerError: Interceptor;
  /** A copy, because the handler may change the request's headers. */
  readonly #requestHeaders: IncomingHttpHeaders;
  /** The headers that the handler set. Comparing values would miss one that it set to what a hook had made it. */
  readonly #written = new Set<string>();
  #reply: FastifyReply;
  #draft: Page | undefined;
  #resolve!: (page: Page | undefined) => void;
  #reject!: (error: Error) => void;

  constructor(reply: FastifyReply, cache: RouteCache, onServerError: Interceptor) {
    this.page = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    this.headersBefore = copyHeaders(reply.getHeaders());
    this.#cache = cache;
    this.#onServerError = onServerError;
    this.#requestHeaders = { ...reply.request.headers };
    this.#reply = reply;
    this.watch(reply);
  }

  /** From now on the handler writes to this reply, and what happens to an earlier one no longer counts. */
  watch(reply: FastifyReply): void {
    interceptPayload(this.#reply, undefined);
    this.#reply = reply;
    interceptPayload(reply, this.#onPayload);
    onHeaderSet(reply, (name) => {
      if (reply === this.#reply) this.#written.add(name.toLowerCase());
    });
    onHeadWritten(reply, () => {
      if (reply === this.#reply) this.#resolve(this.#draft && this.#complete(this.#draft));
    });
  }

  /** Other requests wait for this page. Once the client has left it may never be sent, so they are then let go. */
  giveUpIfAbandoned(): void {
    const reply = this.#reply;
    const giveUp = (): void => {
      if (reply === this.#reply) this.#resolve(undefined);
    };
    if (reply.sent) giveUp();
    // Hooks get one more turn of the event loop to write the head.
    else if (reply.raw.destroyed || (reply.raw.socket ?? reply.request.socket)?.destroyed) setImmediate(giveUp);
    else reply.raw.once('close', giveUp);
  }

  readonly #onPayload: Interceptor = (payload, proceed) => {
    const reply = this.#reply;
    if (reply.statusCode >= 500 && this.#cache.servesStale) {
      this.#reject(new MemcachedError('LOAD_FAILED', `${this.#cache.url} answered with ${reply.statusCode}.`));
      return this.#onServerError(payload, proceed);
    }
    // The handler may have replaced the `Vary` of the hooks before it.
    addVary(reply, [...headerNames(this.headersBefore.vary), ...this.#cache.vary]);
    this.#draft = this.#draftOf(payload);
    if (this.#draft) this.giveUpIfAbandoned();
    else this.#resolve(undefined);
    proceed(null, payload);
  };

  /** Also gives the reply an ETag. A stream makes no page. */
  #draftOf(payload: unknown): Page | undefined {
    const reply = this.#reply;
    const body = Buffer.isBuffer(payload) ? Buffer.from(payload) : (payload ?? null);
    if (!(body === null || typeof body === 'string' || Buffer.isBuffer(body))) return undefined;
    const headers = this.#handlersHeaders();
    const draft: Page = { status: reply.statusCode, headers, body, storedAt: creationTimeOf(reply), variant: {} };
    if (!isShareable(draft, reply, draft.status)) return undefined;
    if (!reply.hasHeader('etag')) {
      headers.etag = entityTagOf(body);
      reply.header('etag', headers.etag);
    }
    allowNotModified(reply);
    return draft;
  }

  #handlersHeaders(): Page['headers'] {
    const before: Record<string, unknown> = this.headersBefore;
    const after = this.#reply.getHeaders();
    const unstored = [...UNSTORED_HEADERS, ...headerNames(allValuesOf(this.#reply, 'connection'))];
    const names = Object.keys({ ...before, ...after }).filter(
      (name) => !unstored.includes(name) && (this.#written.has(name) || !isDeepStrictEqual(after[name], before[name])),
    );
    return Object.fromEntries(names.map((name) => [name, storedFormOf(after[name])]));
  }

  #complete(draft: Page): Page | undefined {
    const reply = this.#reply;
    if (!isShareable(draft, reply, fullStatusOf(reply))) return undefined;
    const varies = [
      ...headerNames(draft.headers.vary),
      ...(draft.headers['content-encoding'] ? ['accept-encoding'] : []),
      // A hook that compresses does so again on each hit, so one page serves every encoding.
      ...headerNames(allValuesOf(reply, 'vary')).filter((name) => name !== 'accept-encoding'),
    ];
    const variant = Object.fromEntries(varies.map((name) => [name, fingerprint(this.#requestHeaders, [name])]));
    const freshness = this.#cache.ttl === undefined ? freshnessOf(reply, draft.storedAt) : undefined;
    if (!freshness) return { ...draft, variant };
    const isOfUse = freshness.until > Date.now() || (this.#cache.servesStale && !freshness.mustRevalidate);
    return isOfUse ? { ...draft, variant, freshness } : undefined;
  }
}

/** Node sends an object, such as a `URL`, as its text, so the text is what is stored. `null` marks a removed header. */
function storedFormOf(value: unknown): Page['headers'][string] {
  if (value === undefined || value === null) return null;
  if (Array.isArray(value)) return value.map(String);
  return typeof value === 'number' ? value : String(value);
}
