// A stale value stands in for a failure, and never for an answer. Some errors are answers: "it is gone", "not for you".

/** On a loader's error that tells of no failure, so that the stale value ends. Both builds agree on it. */
export const ENDS_STALE: unique symbol = Symbol.for('memcached-ring.endsStale');

/** These ask the client to try again. */
const TRY_AGAIN = [408, 429];

/** Whether the error is a 4xx of Nest or of http-errors. That of an HTTP client tells of another service, and is a failure. */
export function isAnswer(error: unknown): boolean {
  if (ENDS_STALE in Object(error)) return true;
  const {
    getStatus,
    expose,
    status: given,
  } = (error ?? {}) as { getStatus?: unknown; expose?: unknown; status?: unknown };
  const status: unknown =
    typeof getStatus === 'function' ? getStatus.call(error) : typeof expose === 'boolean' && given;
  return typeof status === 'number' && status >= 400 && status < 500 && !TRY_AGAIN.includes(status);
}
