// How old a reply is and how long it stays fresh, by section 4.2 of RFC 9111.
import type { FastifyReply } from 'fastify';
import { cacheDirectivesOf } from './headers.js';
import { parseDate } from './http-date.js';

/** RFC 9111 has a cache read any larger number of seconds as this one. */
const MOST_SECONDS = 2 ** 31;

/** What a reply says about its own life. */
export interface Freshness {
  /** When it becomes stale, in milliseconds since 1970. */
  until: number;
  /** It must not be served after that, whatever stale options its route has. */
  mustRevalidate: boolean;
}

/** When the reply was made. That is before now if the handler passes on the `Age` or `Date` of another server. */
export function creationTimeOf(reply: FastifyReply): number {
  const now = Date.now();
  const age = parseSeconds(String(reply.getHeader('age')).split(',')[0]!);
  // A date has whole seconds, so it may look up to a second older than it is.
  const latestByDate = parseDate(reply.getHeader('date')) + 999;
  return Math.min(now - age, latestByDate || now);
}

/** `undefined` if the reply does not say. A value that cannot be read makes it stale at once. */
export function freshnessOf(reply: FastifyReply, createdAt: number): Freshness | undefined {
  const directives = cacheDirectivesOf(reply);
  const maxAge = directives.get('s-maxage') ?? directives.get('max-age');
  const lifetime = maxAge === undefined ? lifetimeByExpires(reply) : parseSeconds(maxAge);
  if (lifetime === undefined) return undefined;
  return { until: createdAt + lifetime, mustRevalidate: forbidsStale(directives) };
}

/** `s-maxage` implies `proxy-revalidate`. A reply that also has a stale directive of RFC 5861 plainly does not mean that. */
function forbidsStale(directives: Map<string, string>): boolean {
  if (directives.has('must-revalidate') || directives.has('proxy-revalidate')) return true;
  return directives.has('s-maxage') && !directives.has('stale-while-revalidate') && !directives.has('stale-if-error');
}

function lifetimeByExpires(reply: FastifyReply): number | undefined {
  if (!reply.hasHeader('expires')) return undefined;
  return parseDate(reply.getHeader('expires')) - (parseDate(reply.getHeader('date')) || Date.now()) || 0;
}

/** In milliseconds. 0 for anything but a whole number. */
function parseSeconds(text: string): number {
  return /^\d+$/.test(text) ? Math.min(Number(text), MOST_SECONDS) * 1000 : 0;
}
