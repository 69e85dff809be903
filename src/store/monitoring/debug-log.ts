// The lines of NODE_DEBUG=memcached-ring.
import { debuglog } from 'node:util';
import type { Fact } from './facts.js';

const log = debuglog('memcached-ring');
/** Keys come from users. These characters could break a line, reorder it or steer a terminal. */
const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

export const IS_DEBUGGING: boolean = log.enabled;

export function debug(line: string): void {
  log(
    '%s',
    line.replace(UNPRINTABLE, (character) => `\\u{${character.codePointAt(0)!.toString(16)}}`),
  );
}

/** Such as `miss (expired) "Users.find(1)" method="Users.find" namespace="shop"`. */
export function debugFact(fact: Fact): void {
  const { key, method, namespace } = fact;
  const words = [
    headOf(fact),
    key !== undefined && JSON.stringify(key),
    fact.kind === 'lookup' && fact.table && `table=${JSON.stringify(fact.table)}`,
    method && `method=${JSON.stringify(method)}`,
    namespace && `namespace=${JSON.stringify(namespace)}`,
  ];
  debug(words.filter(Boolean).join(' '));
}

function headOf(fact: Fact): string {
  switch (fact.kind) {
    case 'lookup':
      return fact.reason ? `${fact.result} (${fact.reason})` : fact.result;
    case 'notStored':
      return `notStored (${fact.reason})`;
    case 'load':
      return `load (${fact.hasFailed ? 'failed after ' : ''}${Math.round(fact.milliseconds)} ms)`;
    case 'change':
      return `${fact.operation} (${fact.result})${fact.tags ? ` ${JSON.stringify(fact.tags)}` : ''}`;
    case 'error':
      return `error (${fact.code}: ${fact.message})`;
  }
}
