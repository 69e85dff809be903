import { unescape as decodePercents } from 'node:querystring';
import { MemcachedError } from '../base/errors.js';
import { MORE, type Request, UNEXPECTED } from './call.js';
import { keyless } from './requests.js';

/** `busy`: the server runs another crawl, or is growing its hash table, and has listed nothing. */
export type DumpEnding = 'whole' | 'busy';

const KEY_FIELD = 'key=';

/**
 * Asks for all keys of a server. It must be the only command in flight on its socket.
 * `hash` walks the hash table. `all` would walk the LRU lists, and miss the items that reads move meanwhile.
 */
export function metadump(onKey: (key: string) => void): Request<DumpEnding> {
  const interpret: Request<DumpEnding>['interpret'] = (line) => {
    if (line.startsWith(KEY_FIELD) && line.includes(' ')) {
      onKey(decodePercents(line.slice(KEY_FIELD.length, line.indexOf(' '))));
      return MORE;
    }
    // Newer servers begin with this line.
    if (line === 'OK') return MORE;
    if (line.startsWith('BUSY') || line.startsWith('ERROR locked')) return 'busy';
    if (line.startsWith('BADCLASS'))
      throw new MemcachedError('SERVER', 'The server is too old to walk its hash table.');
    return line === 'END' ? 'whole' : UNEXPECTED;
  };
  return keyless('lru_crawler metadump hash', interpret, false);
}
