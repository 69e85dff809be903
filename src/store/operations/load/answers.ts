// A stale value stands in for a failure, and never for an answer. Some errors are answers: "it is gone", "not for you".

/** Marks a loader's error as an answer, so that the stale value ends. Registered, so that both builds recognise it. */
export const ENDS_STALE: unique symbol = Symbol.for('memcached-ring.endsStale');

/** These ask the client to try again. */
const TRY_AGAIN = [408, 429];

/**
 * Whether the error is a 4xx exception of Nest or http-errors. A 4xx that an HTTP client got from another service is
 * not this application's answer, so it counts as a failure.
 */
export function isAnswer(error: unknown): boolean {
  if (ENDS_STALE in Object(error)) return true;
  const fields: { getStatus?: unknown; expose?: unknown; status?: unknown } = Object(error);
  const status: unknown =
    typeof fields.getStatus === 'function' ? fields.getStatus() : typeof fields.expose === 'boolean' && fields.status;
  return typeof status === 'number' && status >= 400 && status < 500 && !TRY_AGAIN.includes(status);
}
