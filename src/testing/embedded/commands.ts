import { MAX_RELATIVE_SECONDS } from '../../limits/expiry.js';
import { MAX_KEY_BYTES } from '../../limits/key.js';
import type { Item, Memory } from './memory.js';
import { statsOf, type Traffic, VERSION } from './stats.js';

/** Lines, without their CRLF. Text has one character per byte. */
export type Reply = (string | Buffer)[];

/** A storage command, which goes on once its data has come. */
export interface Upload {
  bytes: number;
  /** The reply to a value that is refused unread. */
  refusal?: Reply;
  /** `data` is `undefined` if it did not end in CRLF. */
  finish(data: Buffer | undefined): Reply;
}

const STORAGE_VERBS = ['set', 'add', 'replace', 'append', 'prepend', 'cas'];
const SILENCEABLE_VERBS = [...STORAGE_VERBS, 'delete', 'incr', 'decr', 'touch', 'flush_all', 'verbosity'];
const UNKNOWN: Reply = ['ERROR'];
const MALFORMED: Reply = ['CLIENT_ERROR bad command line format'];
const BAD_EXPTIME: Reply = ['CLIENT_ERROR invalid exptime argument'];

/** The classic text commands, on one server's memory. */
export class Commands {
  readonly traffic: Traffic;
  readonly #memory: Memory;

  constructor(memory: Memory) {
    this.#memory = memory;
    this.traffic = { startedAt: memory.now(), connections: 0, gets: 0, hits: 0, sets: 0, stored: 0 };
  }

  run(line: string): Reply | Upload {
    const [verb = '', ...args] = line.split(' ').filter(Boolean);
    const isSilent =
      SILENCEABLE_VERBS.includes(verb) && args.at(-1) === 'noreply' && (args.length > 1 || verb !== 'delete');
    const outcome = this.#dispatch(verb, isSilent ? args.slice(0, -1) : args);
    if (!isSilent) return outcome;
    if (Array.isArray(outcome)) return [];
    return { ...outcome, refusal: outcome.refusal && [], finish: (data) => outcome.finish(data).slice(0, 0) };
  }

  #dispatch(verb: string, args: string[]): Reply | Upload {
    if (STORAGE_VERBS.includes(verb)) return this.#beginUpload(verb, args);
    switch (verb) {
      case 'get':
      case 'gets':
        return args.length === 0 ? UNKNOWN : this.#retrieve(args, verb === 'gets');
      case 'gat':
      case 'gats': {
        if (args.length === 0) return UNKNOWN;
        const expiresAt = this.#expiry(args[0]!);
        return expiresAt === undefined ? BAD_EXPTIME : this.#retrieve(args.slice(1), verb === 'gats', expiresAt);
      }
      case 'delete':
        return this.#delete(args);
      case 'touch':
        return args.length === 2 ? this.#touch(args[0]!, args[1]!) : UNKNOWN;
      case 'incr':
      case 'decr':
        return args.length === 2 ? this.#count(verb, args[0]!, args[1]!) : UNKNOWN;
      case 'flush_all':
        return args.length > 1 ? UNKNOWN : this.#flush(args[0] ?? '0');
      case 'stats': {
        const stats = statsOf(args[0], this.#memory, this.traffic);
        return stats ? [...Object.entries(stats).map(([name, value]) => `STAT ${name} ${value}`), 'END'] : UNKNOWN;
      }
      case 'lru_crawler':
        return /^metadump (?:hash|all)$/.test(args.join(' ')) ? this.#dump() : UNKNOWN;
      case 'version':
        return [`VERSION ${VERSION}`];
      case 'verbosity':
        if (args.length === 0 || args.length > 2) return UNKNOWN;
        return unsigned(args[0]!, 32) === undefined ? MALFORMED : ['OK'];
      default:
        return UNKNOWN;
    }
  }

  #retrieve(keys: string[], withCas: boolean, expiresAt?: number): Reply {
    if (keys.some(isTooLong)) return MALFORMED;
    const items = keys.flatMap((key) => this.#memory.find(key) ?? []);
    if (expiresAt === undefined) {
      this.traffic.gets += keys.length;
      this.traffic.hits += items.length;
    }
    const lines = items.flatMap((item) => {
      item.expiresAt = expiresAt ?? item.expiresAt;
      return [`VALUE ${item.key} ${item.flags} ${item.value.length}${withCas ? ` ${item.cas}` : ''}`, item.value];
    });
    return [...lines, 'END'];
  }

  #beginUpload(verb: string, args: string[]): Reply | Upload {
    if (args.length !== (verb === 'cas' ? 5 : 4)) return UNKNOWN;
    const [key = '', flagsText = '', exptime = '', bytesText = '', casText = '0'] = args;
    const [flags, bytes, cas] = [unsigned(flagsText, 32), unsigned(bytesText, 31), unsigned(casText, 64)];
    const expiresAt = this.#expiry(exptime);
    if (isTooLong(key) || flags === undefined || bytes === undefined || cas === undefined || expiresAt === undefined) {
      return MALFORMED;
    }
    const fields = { key, flags: Number(flags), expiresAt };
    const fits = bytes <= this.#memory.slabs.maxValueSize(key.length, fields.flags);
    return {
      bytes: Number(bytes),
      refusal: fits ? undefined : [this.#refuse(verb, key, 'SERVER_ERROR object too large for cache')],
      finish: (value) => [value ? this.#store(verb, { ...fields, value }, cas) : 'CLIENT_ERROR bad data chunk'],
    };
  }

  #store(verb: string, fields: Omit<Item, 'cas'>, cas: bigint): string {
    this.traffic.sets++;
    const old = this.#memory.find(fields.key);
    if (verb === 'cas' && !old) return 'NOT_FOUND';
    if (verb === 'cas' && (!this.#memory.settings.cas || BigInt(old!.cas) !== cas)) return 'EXISTS';
    if (verb === 'add' ? old : !old && verb !== 'set') return 'NOT_STORED';
    if (verb === 'append' || verb === 'prepend') {
      const value = Buffer.concat(verb === 'append' ? [old!.value, fields.value] : [fields.value, old!.value]);
      const fits = value.length <= this.#memory.slabs.maxValueSize(old!.key.length, old!.flags);
      if (!fits || !this.#memory.store({ ...old!, value })) return 'NOT_STORED';
    } else if (!this.#memory.store(fields)) {
      return this.#refuse(verb, fields.key, 'SERVER_ERROR out of memory storing object');
    }
    this.traffic.stored++;
    return 'STORED';
  }

  /** A failed `set` removes the old value, so that it is not served in place of the new one. */
  #refuse(verb: string, key: string, error: string): string {
    const old = verb === 'set' && this.#memory.find(key);
    if (old) this.#memory.remove(old);
    return error;
  }

  #delete([key, ...rest]: string[]): Reply {
    if (key === undefined || rest.length > 2) return UNKNOWN;
    if (rest.length > 0 && rest.join() !== '0') return [`${MALFORMED[0]}.  Usage: delete <key> [noreply]`];
    if (isTooLong(key)) return MALFORMED;
    const item = this.#memory.find(key);
    if (item) this.#memory.remove(item);
    return [item ? 'DELETED' : 'NOT_FOUND'];
  }

  #touch(key: string, exptime: string): Reply {
    if (isTooLong(key)) return MALFORMED;
    const expiresAt = this.#expiry(exptime);
    if (expiresAt === undefined) return BAD_EXPTIME;
    const item = this.#memory.find(key);
    if (item) item.expiresAt = expiresAt;
    return [item ? 'TOUCHED' : 'NOT_FOUND'];
  }

  #count(verb: 'incr' | 'decr', key: string, deltaText: string): Reply {
    if (isTooLong(key)) return MALFORMED;
    const delta = unsigned(deltaText, 64);
    if (delta === undefined) return ['CLIENT_ERROR invalid numeric delta argument'];
    const item = this.#memory.find(key);
    if (!item) return ['NOT_FOUND'];
    const count = unsigned(/^\s*(\S*)/.exec(item.value.toString('latin1'))![1]!, 64);
    if (count === undefined) return ['CLIENT_ERROR cannot increment or decrement non-numeric value'];
    const next = String(verb === 'incr' ? BigInt.asUintN(64, count + delta) : delta > count ? 0n : count - delta);
    // A number that is no longer than the old one is written over it, and padded with spaces.
    const value = Buffer.from(next.padEnd(item.value.length));
    if (value.length === item.value.length) Object.assign(item, { value, cas: this.#memory.nextCas() });
    else if (!this.#memory.store({ ...item, value })) return ['SERVER_ERROR out of memory'];
    return [next];
  }

  /** Its lines end in a bare line feed, so they go out as one piece with the END. */
  #dump(): Reply {
    const lines = this.#memory.list().map((item) => {
      const key = item.key.replace(
        /[^\w.~-]/g,
        (byte) => `%${Buffer.from(byte, 'latin1').toString('hex').toUpperCase()}`,
      );
      const exp = item.expiresAt === Infinity ? -1 : item.expiresAt;
      return `key=${key} exp=${exp} cas=${item.cas} size=${this.#memory.sizeOf(item)}\n`;
    });
    return [`${lines.join('')}END`];
  }

  #flush(delay: string): Reply {
    const time = this.#expiry(delay);
    if (time === undefined) return BAD_EXPTIME;
    this.#memory.flush(time === Infinity ? 0 : time);
    return ['OK'];
  }

  /** memcached reads an expiry as a signed 32-bit number. */
  #expiry(text: string): number | undefined {
    if (!/^[+-]?\d{1,18}$/.test(text)) return undefined;
    const exptime = Number(BigInt.asIntN(32, BigInt(text)));
    if (exptime <= 0) return exptime === 0 ? Infinity : 0;
    return exptime > MAX_RELATIVE_SECONDS ? exptime : this.#memory.now() + exptime;
  }
}

function isTooLong(key: string): boolean {
  return key.length > MAX_KEY_BYTES;
}

function unsigned(text: string, bits: number): bigint | undefined {
  const number = /^\+?\d+$/.test(text) ? BigInt(text) : -1n;
  return BigInt.asUintN(bits, number) === number ? number : undefined;
}
