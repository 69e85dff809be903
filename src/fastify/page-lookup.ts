import { MemcachedError } from '../base/errors.js';
import {
  CACHED_METHOD,
  handleOf,
  type KEEPS_STALE,
  type LoadContext,
  type LoadOptions,
  type MemcachedStore,
} from '../store/index.js';
import { type Exchange, HandlerRun } from './handler-run.js';
import type { ReplyHeaders } from './headers.js';
import { fingerprint, mustBeReloaded, type Page, sendPage, suits } from './page.js';
import type { RouteCache } from './route-options.js';

export type PageOptions = LoadOptions<Page | undefined> & { [CACHED_METHOD]?: string; [KEEPS_STALE]?: true };

/** Most routes vary by nothing, so their hits need no hashing. */
const NO_HEADERS = fingerprint({}, []);
const NOT_CACHED = -1;
const NEVER_STALE: PageOptions = { staleWhileRevalidate: 0, softTimeout: undefined, retryAfter: undefined };

/** Answers one request to a cached route: with a page, or by running the handler. */
export class PageLookup {
  readonly #store: MemcachedStore;
  readonly #cache: RouteCache;
  readonly #exchange: Exchange;
  /** A refresh begins after the stale page has been sent, and must not start from that page's headers. */
  readonly #headersBefore: ReplyHeaders | undefined;
  /** The run that is to answer the client. */
  #run: HandlerRun | undefined = undefined;

  constructor(store: MemcachedStore, cache: RouteCache, exchange: Exchange) {
    this.#store = store;
    this.#cache = cache;
    this.#exchange = exchange;
    this.#headersBefore = cache.mayDetach ? exchange.reply.getHeaders() : undefined;
  }

  async serve(routeKey: string, options: PageOptions): Promise<void> {
    const { reply, answer } = this.#exchange;
    const { headers } = reply.request;
    let { vary } = this.#cache;
    try {
      for (;;) {
        const key = `${routeKey}#${vary.length === 0 ? NO_HEADERS : fingerprint(headers, vary)}`;
        let page = await this.#getOrLoad(key, options);
        // The page forbids its use when stale. Waiting for the new one keeps a burst from all running the handler.
        if (page && mustBeReloaded(page) && !this.#run)
          page = await this.#getOrLoad(key, { ...options, ...NEVER_STALE });
        // The handler has answered, or the request met its `handlerTimeout` while it waited.
        if (reply.sent || reply.raw.headersSent) return this.#run ? undefined : answer(undefined);
        if (!page && this.#run) return;
        if (!page || mustBeReloaded(page)) {
          const { hardTimeout, [CACHED_METHOD]: route } = options;
          await this.#getOrLoad(key, { ttl: NOT_CACHED, hardTimeout, as: 'value', [CACHED_METHOD]: route });
          return;
        }
        if (suits(page, headers, vary)) return this.#answerWith(page);
        // The page varies by more headers than this key covers, so ours is under a key that covers those too.
        vary = [...new Set([...vary, ...Object.keys(page.variant)])];
      }
    } catch (error) {
      if (!this.#run || this.#run.detach()) this.#fail(error);
    } finally {
      this.#run?.setFallback(undefined);
    }
  }

  /** `undefined` if the handler's reply, in this request or in the one that it waited for, cannot be shared. */
  async #getOrLoad(key: string, options: PageOptions): Promise<Page | undefined> {
    let isWaiting = true;
    const load = (context?: LoadContext): Promise<Page | undefined> | undefined =>
      isWaiting ? this.#load(key, context?.signal) : this.#refresh(key, context?.signal);
    try {
      return await this.#store.getOrSet(key, load, options);
    } catch (error) {
      if (error instanceof MemcachedError && error.code === 'LOAD_FAILED') return undefined;
      throw error;
    } finally {
      isWaiting = false;
    }
  }

  #load(key: string, timeLimit: AbortSignal | undefined): Promise<Page | undefined> | undefined {
    // That run began before this key was claimed. It may have missed a change, so its page is not stored here.
    if (this.#run) return this.#run.page.then(() => undefined);
    if (this.#exchange.reply.sent) return undefined;
    this.#run = new HandlerRun(this.#exchange, this.#cache, timeLimit);
    return this.#pageOf(this.#run, key, timeLimit);
  }

  #refresh(key: string, timeLimit: AbortSignal | undefined): Promise<Page | undefined> | undefined {
    // A hook gave this client a cookie, so on a miss its page would not have been shared. Another request will refresh.
    if (this.#exchange.reply.hasHeader('set-cookie')) return undefined;
    return this.#pageOf(new HandlerRun(this.#exchange, this.#cache, timeLimit, this.#headersBefore), key, timeLimit);
  }

  /** If the handler finds that the page is gone or has become private, the stale one must not be served any longer. */
  async #pageOf(run: HandlerRun, key: string, timeLimit: AbortSignal | undefined): Promise<Page | undefined> {
    const page = await run.page;
    // What a handler answers once `hardTimeout` has aborted it says nothing about the page.
    if (page || !this.#cache.servesStale || timeLimit?.aborted) return page;
    // A success that went to its client may be unshared for that client's sake alone, as with a first visit's cookie.
    const isWithdrawn = !leavesOldPage(run.status) && (run.isDetached || run.status >= 300);
    // A delete also ends the lease, which makes waiting processes start over. So it is sent only if there is a page.
    if (isWithdrawn && (await handleOf(this.#store).hasStale(key))) await this.#store.delete(key);
    return undefined;
  }

  #answerWith(page: Page): void {
    const { reply, answer } = this.#exchange;
    if (this.#run && !this.#run.detach()) {
      this.#run.setFallback(page);
      return;
    }
    sendPage(page, reply);
    // A hook may still be at work. The reply is a thenable that waits for it.
    answer(reply.sent ? undefined : reply);
  }

  #fail(error: unknown): void {
    const { reply, answer } = this.#exchange;
    const isTimeout = error instanceof MemcachedError && error.code === 'LOAD_TIMEOUT';
    if (!reply.sent) reply.send(isTimeout ? timeoutError(this.#cache.url) : error);
    answer(reply);
  }
}

/** These statuses say that the page is unchanged, or that it could not be made just now. */
function leavesOldPage(status: number): boolean {
  return status === 304 || status === 408 || status === 429 || status >= 500;
}

/** The store's own message names the server key, which a client should not see. 503 is what `handlerTimeout` gives. */
function timeoutError(url: string): MemcachedError {
  const message = `${url} did not answer within its hardTimeout. Set staleIfError to serve an old page instead.`;
  return Object.assign(new MemcachedError('LOAD_TIMEOUT', message), { statusCode: 503 });
}
