import type { Socket } from 'node:net';
import { performance } from 'node:perf_hooks';
import { detached } from '../base/detached.js';
import { type ErrorCode, MemcachedError } from '../base/errors.js';
import { setImmediate } from '../base/timers.js';
import { addressOf, type Server } from '../placement/servers.js';
import { type Call, Command } from '../protocol/call.js';
import { Pipeline } from '../protocol/pipeline.js';
import { AUTH_HINT, isAtConnectionLimit } from '../protocol/refusals.js';
import { memcachedLogin, memcachierLogin } from '../protocol/requests.js';
import type { Backlog } from './backlog.js';
import { HINTS } from './hints.js';
import { Outbox } from './outbox.js';
import { Pacer } from './pacer.js';
import { chooseRepeats, type Ending } from './repeats.js';
import type { TransportSettings } from './settings.js';
import { describeCause, openSocket, resetSocket, writeCommands } from './socket.js';
import type { Watchdog, Watched } from './watchdog.js';

/** What the connections to one server have in common. */
export interface Endpoint {
  server: Server;
  settings: TransportSettings;
  watchdog: Watchdog;
  backlog: Backlog;
  /** The longest value that a reply may announce. */
  maxValueBytes(): number;
}

export interface ConnectionListener {
  /** A new socket is ready, and no call has been written to it yet. */
  onReady(): void;
  /** No socket could be opened. The listener must take the calls, with `abort`. */
  onUnreachable(error: MemcachedError): void;
  /** An open socket was lost. `suspicious` if the server was silent, or never said a word on it. */
  onLoss(suspicious: boolean): void;
}

/** One socket, from its opening to its end. */
interface Session {
  socket: Socket;
  pipeline: Pipeline;
  state: 'connecting' | 'logging in' | 'open';
  openDeadline: number;
  /** When the server last sent something; 0 if it never has. */
  heardAt: number;
}

/** After this many milliseconds of silence, the server may have closed the socket unnoticed. */
const IDLE_AFTER = 10;
/** For this many milliseconds after a refused get, each read is a command of its own, and so fails alone. */
const UNMERGED_FOR = 10_000;

/** An ordered lane to one server. It writes each tick's calls at once, on a socket that it replaces when in doubt. */
export class Connection implements Watched {
  readonly #endpoint: Endpoint;
  readonly #listener: ConnectionListener;
  #session: Session | undefined;
  readonly #outbox = new Outbox();
  readonly #pacer = new Pacer();
  #flushPlanned = false;
  #everHeard = false;
  /** When reads may be merged again, by `performance.now()`; 0 while they may. */
  #mergeAgainAt = 0;

  constructor(endpoint: Endpoint, listener: ConnectionListener) {
    this.#endpoint = endpoint;
    this.#listener = listener;
  }

  submit(call: Call): void {
    this.#outbox.push(call);
    this.#planFlush();
  }

  /** Ends the socket. Calls in flight fail with `error`; the unsent ones are returned, unsettled. */
  abort(error: MemcachedError): Call[] {
    const { first, rest } = this.#endSession();
    for (const call of [...first, ...rest]) call.fail(error);
    this.#endpoint.watchdog.forget(this);
    const unsent = this.#outbox.takeAll();
    // Another server may take these calls over, and their wait behind a batch must not count there either.
    for (const call of unsent) call.deadline = this.#pacer.deadlineOf(call);
    return unsent;
  }

  expire(now: number): boolean {
    const session = this.#session;
    const { timeout, connectTimeout } = this.#endpoint.settings;
    const isOverdue = (call: Call | undefined): boolean => call !== undefined && this.#pacer.deadlineOf(call) <= now;
    let error: MemcachedError | undefined;
    if (session?.state === 'open' && isOverdue(session.pipeline.oldest)) {
      error = this.#error('TIMEOUT', `No answer came within ${timeout} ms.${this.#hintIfNeverHeard()}`);
      this.#distrust(error, isOverdue);
    }
    if (isOverdue(this.#outbox.first)) {
      error ??= this.#error('TIMEOUT', `No connection was ready within ${timeout} ms.`);
      const waiting = this.#outbox.takeAll();
      this.#outbox.putBack(waiting.filter((call) => !isOverdue(call)));
      for (const call of waiting) if (isOverdue(call)) call.fail(error);
    }
    if (session && session.state !== 'open' && session.openDeadline <= now) {
      this.#listener.onUnreachable(this.#cannotConnect(`no answer within ${connectTimeout} ms`));
    }
    const current = this.#session;
    return (
      !this.#outbox.isEmpty || (current !== undefined && (current.state !== 'open' || current.pipeline.length > 0))
    );
  }

  #planFlush(): void {
    if (this.#flushPlanned) return;
    this.#flushPlanned = true;
    // With nextTick we would write after each socket's replies. This way, all the callers that they wake share a write.
    // The flush may open the socket and start the watchdog, which both outlive this caller.
    detached(() => setImmediate(this.#flushUnlessIdle));
  }

  readonly #flushUnlessIdle = (): void => {
    const session = this.#session;
    const idle = session && !session.pipeline.oldest && performance.now() - session.heardAt > IDLE_AFTER;
    // The server may have closed an idle socket. One more turn of the loop notices that before the calls are written.
    if (idle) setImmediate(this.#flush);
    else this.#flush();
  };

  readonly #flush = (): void => {
    this.#flushPlanned = false;
    if (this.#outbox.isEmpty) return;
    // The watchdog drops a connection that has nothing pending, so it must be told at each write, not before it.
    this.#endpoint.watchdog.watch(this);
    const session = this.#session;
    if (!session) this.#open();
    else if (session.state === 'open') this.#write(session);
  };

  #write({ socket, pipeline }: Session): void {
    const calls =
      this.#endpoint.backlog.batchCalls > 0 ? this.#pacer.nextWrite(this.#outbox, pipeline) : this.#outbox.takeAll();
    if (this.#mergeAgainAt > 0 && performance.now() >= this.#mergeAgainAt) this.#mergeAgainAt = 0;
    if (calls.length > 0) writeCommands(socket, pipeline.send(calls, this.#mergeAgainAt === 0));
  }

  #stopMergingReads(): void {
    this.#mergeAgainAt = performance.now() + UNMERGED_FOR;
  }

  #open(): void {
    const { server, settings, watchdog, maxValueBytes } = this.#endpoint;
    try {
      const session: Session = {
        socket: openSocket(server, settings, {
          onOpen: () => this.#logIn(session),
          onData: (bytes, length) => this.#session === session && this.#receive(session, bytes, length),
          onEnd: (cause) => this.#session === session && this.#onEnd(session, cause),
        }),
        pipeline: new Pipeline(addressOf(server), maxValueBytes, () => this.#stopMergingReads()),
        state: 'connecting',
        openDeadline: watchdog.deadlineIn(settings.connectTimeout),
        heardAt: 0,
      };
      this.#session = session;
    } catch (cause) {
      this.#listener.onUnreachable(this.#cannotConnect(describeCause(cause), cause));
    }
  }

  #logIn(session: Session): void {
    const ready = (): void => {
      session.state = 'open';
      this.#planFlush();
      this.#listener.onReady();
    };
    const { auth } = this.#endpoint.settings;
    if (!auth) {
      ready();
      return;
    }
    session.state = 'logging in';
    const login = (auth.scheme === 'memcachier' ? memcachierLogin : memcachedLogin)(auth.username, auth.password);
    // `#onBadReply` deals with a refusal. After a clean one, which is rare, `connectTimeout` ends the session.
    writeCommands(session.socket, session.pipeline.send([new Command(login, ready, () => {})]));
  }

  #receive(session: Session, bytes: Buffer, length: number): void {
    const { pipeline } = session;
    const { watchdog, settings, backlog } = this.#endpoint;
    const { batchProgress, oldest } = pipeline;
    session.heardAt = performance.now();
    this.#everHeard = true;
    try {
      pipeline.receive(bytes, length);
    } catch (thrown) {
      if (!(thrown instanceof MemcachedError)) throw thrown;
      this.#onBadReply(session, thrown.server ? thrown : this.#error(thrown.code, thrown.message));
    }
    if (pipeline.batchProgress > batchProgress) {
      this.#pacer.onBatchAnswer(oldest!, backlog.batchCalls, watchdog.deadlineIn(0), settings.timeout);
    }
    if (!this.#outbox.isEmpty && this.#pacer.wantsMore(pipeline)) this.#planFlush();
  }

  #onBadReply(session: Session, error: MemcachedError): void {
    if (session.state !== 'open' || error.code === 'AUTH' || isAtConnectionLimit(error)) {
      // A server may repeat the login in its refusal, so that line is not passed on.
      const isLoginRefused = session.state === 'logging in' && !isAtConnectionLimit(error);
      this.#listener.onUnreachable(isLoginRefused ? this.#loginRefused() : error);
      return;
    }
    // The refusal may belong to a get even if another call is first, since memcached drops the replies before it.
    if (error.code === 'SERVER') this.#stopMergingReads();
    // A refused get of several keys does not say which key is at fault, so each is asked for again by itself.
    const isMergedGetRefused = error.code === 'SERVER' && session.pipeline.awaitsMergedGet;
    this.#distrust(error, (call, isFirst) => isFirst && (!isMergedGetRefused || call.sends > 1));
  }

  /** The server or the network ended the socket. */
  #onEnd(session: Session, cause: Error | undefined): void {
    const why = cause ? describeCause(cause) : 'closed by the server';
    if (session.state !== 'open') {
      this.#listener.onUnreachable(this.#cannotConnect(why, cause));
      return;
    }
    const error = this.#error(
      'NODE_UNAVAILABLE',
      `The connection was lost (${why}).${this.#hintIfNeverHeard()}`,
      cause,
    );
    const { midReply, awaitsMergedGet } = session.pipeline;
    // twemproxy closes the socket when it refuses a merged get, and its error line may be lost with it.
    if (awaitsMergedGet) this.#stopMergingReads();
    const { first, rest } = this.#endSession();
    if (midReply) for (const call of first.splice(0)) call.fail(error);
    this.#resend([...first, ...rest], 'closed', error);
    this.#listener.onLoss(session.heardAt === 0);
  }

  /** Ends a socket whose replies can no longer be matched to its calls. The calls that are at fault get `error`. */
  #distrust(error: MemcachedError, isCulprit: (call: Call, isFirst: boolean) => boolean): void {
    const { first, rest } = this.#endSession();
    this.#listener.onLoss(error.code === 'TIMEOUT');
    const bystanders: Call[] = [];
    [...first, ...rest].forEach((call, at) => {
      if (isCulprit(call, at < first.length)) call.fail(error);
      else bystanders.push(call);
    });
    const lost = this.#error('NODE_UNAVAILABLE', 'The connection was given up because an earlier call failed.', error);
    this.#resend(bystanders, 'abandoned', lost);
  }

  /** Sends again those of `calls` for which that is safe, and fails the others with `error`. */
  #resend(calls: Call[], ending: Ending, error: MemcachedError): void {
    const { repeat, fail } = chooseRepeats(calls, ending);
    this.#outbox.putBack(repeat);
    for (const call of fail) call.fail(error);
    if (!this.#outbox.isEmpty) this.#planFlush();
  }

  #endSession(): { first: Call[]; rest: Call[] } {
    const session = this.#session;
    if (!session) return { first: [], rest: [] };
    this.#session = undefined;
    const calls = session.pipeline.abandon();
    const isWrite = (call: Call): boolean => call.kind === 'command';
    if (calls.first.some(isWrite) || calls.rest.some(isWrite)) resetSocket(session.socket, this.#endpoint.server);
    else session.socket.destroy();
    return calls;
  }

  #cannotConnect(why: string, cause?: unknown): MemcachedError {
    const tlsHint = this.#endpoint.settings.tls ? ` ${HINTS.tlsWrong}` : '';
    const message =
      this.#session?.state === 'logging in'
        ? `The login got no answer (${why}).${this.#hintIfNeverHeard()}`
        : `Cannot connect (${why}). Check that memcached listens there.${tlsHint}`;
    return this.#error('NODE_UNAVAILABLE', message, cause);
  }

  #loginRefused(): MemcachedError {
    const hint = /[\r\n]/.test(this.#endpoint.settings.auth!.password) ? ' The password has a line break in it.' : '';
    return this.#error('AUTH', `The login was refused.${hint} ${AUTH_HINT}`);
  }

  /** A server that has answered before does speak our protocol, so these hints would only mislead. */
  #hintIfNeverHeard(): string {
    return this.#everHeard ? '' : ` ${this.#endpoint.settings.tls ? HINTS.tlsWrong : HINTS.tlsMissing} ${HINTS.sasl}`;
  }

  #error(code: ErrorCode, message: string, cause?: unknown): MemcachedError {
    return new MemcachedError(code, message, { server: addressOf(this.#endpoint.server), ...(cause ? { cause } : {}) });
  }
}
