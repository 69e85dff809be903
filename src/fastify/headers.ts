import type { FastifyReply } from 'fastify';

export type ReplyHeaders = ReturnType<FastifyReply['getHeaders']>;

/** Lenient about what stands between directives, because a mistyped `private; max-age=60` must still be private. */
const DIRECTIVE = /([\w-]+)(?:=(?:"([^"]*)"|([^\s,;]*)))?/g;

/** The names in a comma-separated header, in lower case. */
export function headerNames(header: unknown): string[] {
  return String(header ?? '')
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
}

/** All values of a header. Middleware writes to the raw response, and `getHeader` hides that if Fastify has one too. */
export function allValuesOf(reply: FastifyReply, name: string): string {
  return [reply.getHeader(name), reply.raw.getHeader(name)].join();
}

/** The directives of `Cache-Control` with their arguments, by lower-case name. Of two with one name, the first counts. */
export function cacheDirectivesOf(reply: FastifyReply): Map<string, string> {
  const found = Array.from(allValuesOf(reply, 'cache-control').matchAll(DIRECTIVE)).reverse();
  return new Map(found.map(([, name, quoted, bare]) => [name!.toLowerCase(), quoted ?? bare ?? '']));
}

/** Adds those of these lower-case names that the reply's `Vary` lacks. */
export function addVary(reply: FastifyReply, names: readonly string[]): void {
  if (names.length === 0) return;
  const header = reply.getHeader('vary');
  const present = headerNames(header);
  const missing = new Set(names.filter((name) => !present.includes(name)));
  if (missing.size > 0) reply.header('vary', [header ?? [], ...missing].flat().join(', '));
}

/** Fastify adds to a list of cookies in place, so lists are copied too. Other values, which may be objects, are kept. */
export function copyHeaders(headers: ReplyHeaders): ReplyHeaders {
  const entries = Object.entries(headers).map(([name, value]) => [name, Array.isArray(value) ? [...value] : value]);
  return Object.fromEntries(entries);
}

/** Gives the reply these headers and no others. */
export function resetHeaders(reply: FastifyReply, headers: ReplyHeaders): void {
  for (const name of Object.keys(reply.getHeaders())) reply.removeHeader(name);
  reply.headers(copyHeaders(headers));
}
