import type { Socket } from 'node:net';
import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers';
import { type ErrorCode, MemcachedError } from '../base/errors.js';
import { addressOf, type Server } from '../placement/servers.js';
import { type Call, Command } from '../protocol/call.js';
import { Pipeline } from '../protocol/pipeline.js';
import { authentication } from '../protocol/requests.js';
import type { TransportSettings } from './settings.js';
import { describeCause, openSocket, writeCommands } from './socket.js';
import type { Watchdog, Watched } from './watchdog.js';

/** What the connections to one server have in common. */
export interface Endpoint {
  server: Server;
  settings: TransportSettings;
  watchdog: Watchdog;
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
  state: 'opening' | 'open';
  openDeadline: number;
  /** When the server last sent something; 0 if it never has. */
  heardAt: number;
}

/** After this many milliseconds of silence, the server may have closed the socket unnoticed. */
const IDLE_AFTER = 10;
const MOST_SENDS = 2;

/** An ordered lane to one server. It writes each tick's calls at once, on a socket that it replaces when in doubt. */
export class Connection implements Watched {
  readonly #endpoint: Endpoint;
  readonly #listener: ConnectionListener;
  #session: Session | undefined;
  #outbox: Call[] = [];
  #flushPlanned = false;

  constructor(endpoint: Endpoint, listener: ConnectionListener) {
    this.#endpoint = endpoint;
    this.#listener = listener;
  }

  submit(call: Call): void {
    this.#outbox.push(call);
    if (!this.#flushPlanned) this.#planFlush();
  }

  /** Ends the socket. Calls in flight fail with `error`; the unsent ones are returned, unsettled. */
  abort(error: MemcachedError): Call[] {
    const { first, rest } = this.#endSession();
    for (const call of [...first, ...rest]) call.fail(error);
    this.#endpoint.watchdog.forget(this);
    return this.#takeOutbox();
  }

  expire(now: number): boolean {
    const session = this.#session;
    const { timeout, connectTimeout } = this.#endpoint.settings;
    if (session?.state === 'open' && (session.pipeline.oldest?.deadline ?? Infinity) <= now) {
      const error = this.#error('TIMEOUT', `No answer came within ${timeout} ms.`);
      this.#distrust(error, (call) => call.deadline <= now);
    }
    if ((this.#outbox[0]?.deadline ?? Infinity) <= now) {
      const error = this.#error('TIMEOUT', `No connection was ready within ${timeout} ms.`);
      const waiting = this.#takeOutbox();
      this.#outbox = waiting.filter((call) => call.deadline > now);
      for (const call of waiting) if (call.deadline <= now) call.fail(error);
    }
    if (session?.state === 'opening' && session.openDeadline <= now) {
      this.#listener.onUnreachable(this.#cannotConnect(`no answer within ${connectTimeout} ms`));
    }
    return (
      this.#outbox.length > 0 || this.#session?.state === 'opening' || this.#session?.pipeline.oldest !== undefined
    );
  }

  #planFlush(): void {
    this.#flushPlanned = true;
    // Not nextTick: the callers that every socket's replies wake should share the next write.
    setImmediate(this.#flushUnlessIdle);
  }

  readonly #flushUnlessIdle = (): void => {
    const session = this.#session;
    const idle = session && !session.pipeline.oldest && performance.now() - session.heardAt > IDLE_AFTER;
    // One more turn of the loop reads a close that came meanwhile, while the calls can still move to a new socket.
    if (idle) setImmediate(this.#flush);
    else this.#flush();
  };

  readonly #flush = (): void => {
    this.#flushPlanned = false;
    if (this.#outbox.length === 0) return;
    this.#endpoint.watchdog.watch(this);
    const session = this.#session;
    if (!session) this.#open();
    else if (session.state === 'open') writeCommands(session.socket, session.pipeline.send(this.#takeOutbox()));
  };

  #takeOutbox(): Call[] {
    const calls = this.#outbox;
    this.#outbox = [];
    return calls;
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
        pipeline: new Pipeline(addressOf(server), maxValueBytes),
        state: 'opening',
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
      if (!this.#flushPlanned) this.#planFlush();
      this.#listener.onReady();
    };
    const { auth } = this.#endpoint.settings;
    // A refusal ends the session by itself, or else leaves it to `connectTimeout`.
    const login = auth && new Command(authentication(auth.username, auth.password), ready, () => {});
    if (login) writeCommands(session.socket, session.pipeline.send([login]));
    else ready();
  }

  #receive(session: Session, bytes: Buffer, length: number): void {
    session.heardAt = performance.now();
    try {
      session.pipeline.receive(bytes, length);
    } catch (thrown) {
      if (!(thrown instanceof MemcachedError)) throw thrown;
      const error = thrown.server ? thrown : this.#error(thrown.code, thrown.message);
      if (session.state === 'opening' || error.code === 'AUTH') this.#listener.onUnreachable(error);
      else this.#distrust(error, (_, isFirst) => isFirst);
    }
  }

  /** The server or the network ended the socket, so the server has run all of it that it will. */
  #onEnd(session: Session, cause: Error | undefined): void {
    const why = cause ? describeCause(cause) : 'closed by the server';
    if (session.state === 'opening') {
      this.#listener.onUnreachable(this.#cannotConnect(why, cause));
      return;
    }
    const neverAnswered = session.heardAt === 0;
    const hint = neverAnswered ? ` ${this.#tlsHint()}` : '';
    const error = this.#error('NODE_UNAVAILABLE', `The connection was lost (${why}).${hint}`, cause);
    const { midReply } = session.pipeline;
    const { first, rest } = this.#endSession();
    if (midReply) for (const call of first.splice(0)) call.fail(error);
    this.#resend([...first, ...rest], (call) => call.kind === 'retrieval' || call.request.repeatable, error);
    this.#listener.onLoss(neverAnswered);
  }

  /** We end the socket. The server may yet run what it holds, so a repeated write could be overtaken by its twin. */
  #distrust(error: MemcachedError, isCulprit: (call: Call, isFirst: boolean) => boolean): void {
    const { first, rest } = this.#endSession();
    this.#listener.onLoss(error.code === 'TIMEOUT');
    const bystanders: Call[] = [];
    [...first, ...rest].forEach((call, at) => {
      if (isCulprit(call, at < first.length)) call.fail(error);
      else bystanders.push(call);
    });
    const lost = this.#error('NODE_UNAVAILABLE', 'The connection was given up because an earlier call failed.', error);
    this.#resend(bystanders, (call) => call.kind === 'retrieval', lost);
  }

  #resend(calls: Call[], isSafe: (call: Call) => boolean, error: MemcachedError): void {
    const again: Call[] = [];
    const lastChanges = new Map(calls.flatMap((call, at) => (call.kind === 'command' ? [[call.key, at]] : [])));
    for (const [at, call] of calls.entries()) {
      // A read must not see a change that was called after it, which may have run already.
      const isOvertaken = call.kind === 'retrieval' && (lastChanges.get(call.key) ?? 0) > at;
      if (call.sends < MOST_SENDS && isSafe(call) && !isOvertaken) again.push(call);
      else call.fail(error);
    }
    this.#outbox = again.concat(this.#outbox);
    if (this.#outbox.length > 0 && !this.#flushPlanned) this.#planFlush();
  }

  #endSession(): { first: Call[]; rest: Call[] } {
    const session = this.#session;
    this.#session = undefined;
    session?.socket.destroy();
    return session?.pipeline.abandon() ?? { first: [], rest: [] };
  }

  #cannotConnect(why: string, cause?: unknown): MemcachedError {
    const hint = this.#endpoint.settings.tls ? ` ${this.#tlsHint()}` : '';
    return this.#error(
      'NODE_UNAVAILABLE',
      `Cannot connect (${why}). Check that memcached listens there.${hint}`,
      cause,
    );
  }

  #tlsHint(): string {
    return this.#endpoint.settings.tls
      ? 'Check that the server speaks TLS, and the ca, cert and key of the tls option.'
      : 'If the server requires TLS, set the tls option.';
  }

  #error(code: ErrorCode, message: string, cause?: unknown): MemcachedError {
    return new MemcachedError(code, message, { server: addressOf(this.#endpoint.server), ...(cause ? { cause } : {}) });
  }
}
