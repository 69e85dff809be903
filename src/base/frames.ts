// Tells a call what it was made inside of, such as a load or a writing method.
//
// Before Node 24, an `AsyncLocalStorage` slows every promise of the process. So ours is on only while a frame is open.
import { AsyncLocalStorage } from 'node:async_hooks';

export interface Frame {
  readonly parent: Frame | undefined;
  /** Unset once the work has ended. A task or a socket that it started may outlive it, and keeps the frame. */
  content: unknown;
}

interface Context {
  storage: AsyncLocalStorage<Frame | undefined>;
  openFrames: number;
}

/** Registered, so that the ESM build and the CommonJS build have one context. */
const SHARED = Symbol.for('memcached-ring.frames');
const holder = globalThis as { [SHARED]?: Context };
if (!holder[SHARED]) {
  Object.defineProperty(holder, SHARED, { value: { storage: new AsyncLocalStorage(), openFrames: 0 } });
}
const context: Context = holder[SHARED]!;

/** The innermost frame that is still open. */
export function currentFrame(): Frame | undefined {
  let frame = context.openFrames > 0 ? context.storage.getStore() : undefined;
  while (frame && frame.content === undefined) frame = frame.parent;
  return frame;
}

/** Runs the work in a new frame, which is open until the work has settled. */
export function inFrame<T>(content: object, work: () => T): Promise<Awaited<T>> {
  const frame: Frame = { parent: currentFrame(), content };
  const close = (): void => {
    frame.content = undefined;
    if (--context.openFrames === 0) context.storage.disable();
  };
  context.openFrames++;
  try {
    // A query builder starts only when it is awaited, so that happens inside the frame too.
    const outcome = context.storage.run(frame, () => Promise.resolve(work()));
    outcome.then(close, close);
    return outcome;
  } catch (error) {
    close();
    throw error;
  }
}

/** The callback, bound to the caller's frames. The application's own async context is left as it is. */
export function keepingFrames<Args extends unknown[]>(
  callback: (...args: Args) => unknown,
): (...args: Args) => unknown {
  const frame = currentFrame();
  return (...args) => (context.openFrames > 0 ? context.storage.run(frame, callback, ...args) : callback(...args));
}
