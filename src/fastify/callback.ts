/** How Fastify's plugins take a store's answer. */
export type Done<T> = (error: Error | null, result?: T) => void;

/** A plugin's callback can throw, as for a bad cookie domain, and counts on its caller to catch that. */
export function callBack<T>(work: Promise<T>, done: Done<T>): void {
  work.then((result) => done(null, result)).catch(done);
}
