/** memcached reads a larger expiry as a Unix time. */
export const MAX_RELATIVE_SECONDS: number = 30 * 24 * 60 * 60;
/** January 2038. memcached drops an item with a later expiry at once. */
const LAST_UNIX_TIME = 2 ** 31 - 1;

/** The `exptime` that keeps an item for at least `ttl` milliseconds. 0 is no expiry; negative is expired. */
export function toExptime(ttl: number): number {
  if (ttl <= 0) return Math.sign(ttl);
  // The server's clock may tick right after the write, so the first second does not count.
  const seconds = Math.ceil(ttl / 1000) + 1;
  if (seconds <= MAX_RELATIVE_SECONDS) return seconds;
  const unixTime = Math.ceil(Date.now() / 1000) + seconds;
  return unixTime <= LAST_UNIX_TIME ? unixTime : 0;
}
