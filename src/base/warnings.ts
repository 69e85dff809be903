import type { ErrorCode } from './errors.js';

/** A topic may hold a field's name, and some programs make ever new ones. */
const MOST_TOPICS = 1000;

const warnedTopics = new WeakMap<object, Set<string>>();

export function warn(message: string, code?: ErrorCode): void {
  process.emitWarning(message, { type: 'MemcachedWarning', code });
}

/** `warnOnce` for each decorated method or cached route, whose name starts the warning. Direct calls have none. */
export function warnOnceFor(method: string | undefined, ...warning: Parameters<typeof warnOnce>): void {
  const [subject, topic, message, code] = warning;
  warnOnce(subject, `${method} ${topic}`, method === undefined ? message : `${method}: ${message}`, code);
}

/** Gives a process warning, unless this `subject` has had one on this `topic`. */
export function warnOnce(subject: object, topic: string, message: string, code: ErrorCode = 'INVALID_ARGUMENT'): void {
  const topics = warnedTopics.get(subject) ?? new Set<string>();
  if (topics.has(topic) || topics.size >= MOST_TOPICS) return;
  warnedTopics.set(subject, topics.add(topic));
  warn(message, code);
}
