import type { FastifyReply } from 'fastify';
import { messageOf } from '../base/errors.js';
import { setImmediate } from '../base/timers.js';
import { Capture } from './capture.js';
import { detachedCopyOf } from './detached-reply.js';
import { addVary, type ReplyHeaders, resetHeaders } from './headers.js';
import { forwardingReply, setSignal } from './internals.js';
import { applyPage, type Page } from './page.js';
import type { RouteCache } from './route-options.js';
import { discard, fullStatusOf, type Interceptor, interceptPayload } from './send-hooks.js';

/** One request to a cached route. */
export class Exchange {
  readonly reply: FastifyReply;
  /** Calls the application's handler with this reply. */
  readonly callHandler: (reply: FastifyReply) => unknown;
  /** Gives Fastify what the route's handler is to return. */
  readonly answer: (result: unknown) => void;

  constructor(reply: FastifyReply, callHandler: Exchange['callHandler'], answer: Exchange['answer']) {
    this.reply = reply;
    this.callHandler = callHandler;
    this.answer = answer;
  }
}

/**
 * One run of a route's handler. It answers the client, unless it is detached first. A detached run goes on with a copy
 * of the reply, only to make a page.
 */
export class HandlerRun {
  readonly #exchange: Exchange;
  readonly #cache: RouteCache;
  readonly #capture: Capture;
  /** The reply that the handler writes to: the client's, or the copy. */
  #reply: FastifyReply;
  /** The handler has called `send` or has returned, so its reply is on the way. */
  #isSending = false;
  /** Settles once the lookup has ended, with the page that replaces a server error if there is one. */
  readonly #fallback: Promise<Page | undefined>;
  #setFallback!: (page: Page | undefined) => void;

  /** With `headersBefore`, the client has been answered already, and the run is detached from the start. */
  constructor(exchange: Exchange, cache: RouteCache, timeLimit: AbortSignal | undefined, headersBefore?: ReplyHeaders) {
    this.#exchange = exchange;
    this.#cache = cache;
    this.#reply = headersBefore ? detachedCopyOf(exchange.reply, headersBefore, 200) : exchange.reply;
    this.#fallback = new Promise((resolve) => {
      this.#setFallback = resolve;
    });
    this.#capture = new Capture(this.#reply, cache, this.#onServerError);
    addVary(this.#reply.header('x-cache', 'MISS'), cache.vary);
    if (cache.mayDetach) this.#replaceSignal(timeLimit);
    this.page.then(this.#closeCopy, this.#closeCopy);
    this.#callHandler();
  }

  get page(): Promise<Page | undefined> {
    return this.#capture.page;
  }

  get isDetached(): boolean {
    return this.#reply !== this.#exchange.reply;
  }

  /** The status that the handler gave, even if our last hook has turned it into a 304. */
  get status(): number {
    return fullStatusOf(this.#reply);
  }

  /** Frees the client's reply for another answer, as it was before the handler. False if it is too late for that. */
  detach(): boolean {
    const { reply } = this.#exchange;
    if (!this.#cache.mayDetach || this.#isSending || reply.sent || reply.raw.headersSent) return false;
    this.#reply = detachedCopyOf(reply, reply.getHeaders(), reply.statusCode);
    this.#capture.watch(this.#reply);
    resetHeaders(reply.code(200), this.#capture.headersBefore);
    return true;
  }

  /** Gives the page that replaces a server error, or says that there is none. Only the first call counts. */
  setFallback(page: Page | undefined): void {
    this.#setFallback(page);
  }

  #callHandler(): void {
    const { reply, callHandler, answer } = this.#exchange;
    const noteSending = (): void => {
      this.#isSending = true;
    };
    const given = this.#cache.mayDetach ? forwardingReply(() => this.#reply, noteSending) : reply;
    let result: unknown;
    try {
      result = callHandler(given);
    } catch (error) {
      result = Promise.reject(error);
    }
    if (result === undefined || result === given) {
      // The handler sends by itself. The reply is a thenable that waits for that.
      if (!this.isDetached) answer(reply);
      this.#capture.giveUpIfAbandoned();
      return;
    }
    const outcome = Promise.resolve(result);
    outcome.then(
      (payload) => this.#finish(outcome, payload, payload === undefined),
      (error: unknown) => this.#finish(outcome, asError(error), true),
    );
  }

  /** Has the handler's result sent. Fastify sends a value even if the client has left, but may send nothing else. */
  #finish(outcome: Promise<unknown>, payload: unknown, mayGoUnsent: boolean): void {
    const wasSending = this.#isSending;
    this.#isSending = true;
    if (mayGoUnsent || this.#reply.sent) this.#capture.giveUpIfAbandoned();
    if (!this.isDetached) this.#exchange.answer(outcome);
    else if (!wasSending && !this.#reply.sent && !this.#reply.raw.headersSent) this.#sendToCopy(payload);
  }

  #sendToCopy(payload: unknown): void {
    try {
      this.#reply.send(payload);
    } catch (error) {
      this.#reply.send(error);
    }
  }

  /** Holds a server error back in the first hook, until it is known whether a stale page can take its place. */
  readonly #onServerError: Interceptor = (payload, proceed) => {
    const reply = this.#reply;
    if (this.isDetached) return proceed(null, payload);
    this.#isSending = true;
    // When an async handler that called `send` ends and the reply has not gone out, Fastify sends again, with nothing.
    interceptPayload(reply, (again, pass) => again === undefined || pass(null, again));
    this.#fallback
      .then((page) => {
        interceptPayload(reply, undefined);
        if (!page || reply.raw.headersSent) return proceed(null, payload);
        discard(payload);
        resetHeaders(reply, this.#capture.headersBefore);
        proceed(null, applyPage(page, reply) ?? '');
      })
      .catch((error: unknown) => reply.send(error));
  };

  /**
   * `request.signal` is aborted when the client's response closes, which would cancel every refresh. The handler gets
   * one that follows it only until the run is detached, and that `hardTimeout` aborts too.
   */
  #replaceSignal(timeLimit: AbortSignal | undefined): void {
    const { request } = this.#exchange.reply;
    const controller = new AbortController();
    // Early versions of Fastify 5 have no signal.
    const original = request.signal as AbortSignal | undefined;
    const follow = (): void => {
      if (!this.isDetached) controller.abort(original?.reason);
    };
    if (original?.aborted) follow();
    original?.addEventListener('abort', follow);
    timeLimit?.addEventListener('abort', () => {
      const abort = (): void => controller.abort(timeLimit.reason);
      // An aborted handler fails at once. Its error would reach the client first, so the client's answer is awaited.
      if (this.isDetached) abort();
      else void this.#fallback.then(abort);
    });
    setSignal(request, controller.signal);
  }

  /** A stream that was sent to the copy is freed when its response closes. */
  readonly #closeCopy = (): void => {
    if (this.isDetached) setImmediate(() => this.#reply.raw.destroy());
  };
}

/** `send` takes only an `Error` for a failure, but a handler may throw a plain object such as `{ statusCode: 404 }`. */
function asError(thrown: unknown): Error {
  if (thrown instanceof Error) return thrown;
  return Object.assign(new Error(messageOf(thrown)), typeof thrown === 'object' ? thrown : undefined);
}
