/** How Fastify's plugins and express-session take a store's answer. */
export type Done<T> = (error: Error | null, result?: T) => void;

/**
 * Hands the outcome of `work` to a callback. The callback itself can throw, as `@fastify/session`'s does for a bad
 * cookie domain. That would be an unhandled rejection, so it is called again with the error, which fails the request.
 */
export function callBack<T>(work: Promise<T>, done: Done<T>): void {
  work.then((result) => done(null, result)).catch(done);
}
