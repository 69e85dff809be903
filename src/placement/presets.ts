import { Continuum } from './continuum.js';
import { HASHES, type Hash, highBits, javaStringHash, signedFnv1a } from './hashes.js';
import { DEFAULT_PORT, type Server } from './servers.js';
import { consistent, ejecting, firstLive, labelOf, modulo, moduloTable, type Strategy } from './strategies.js';

/** A placement that matches an existing client key for key. */
export type PresetName =
  | 'ketama'
  | 'libmemcached'
  | 'node-memcached'
  | 'php-consistent-crc32'
  | 'php-consistent-fnv'
  | 'php-standard-crc32'
  | 'php-standard-fnv'
  | 'python-memcached'
  | 'memjs';

const f32 = Math.fround;
const share = (weight: number, total: number): number => f32(f32(weight) / f32(total));

/** An MD5 ring, four points to a digest. Its clients differ in their rounding, so every `f32` counts. */
function md5Ring(digests: (weight: number, total: number, servers: number) => number, impliedPort?: number): Strategy {
  return consistent({ hash: HASHES.md5, impliedPort, points: (...args) => 4 * Math.floor(digests(...args)) });
}

const PECL_BUCKETS = 1024;
const PECL_BUCKET_STEP = 2 ** 22 - 1;
const PECL_POINTS = 160;
const PECL_ATTEMPTS = 20;

/** pecl memcache samples its ring into buckets, and keys pick a bucket. */
function peclBuckets(servers: readonly Server[], hash: Hash): (key: string) => number {
  const continuum = new Continuum(
    servers.map((server) => PECL_POINTS * server.weight),
    (owner, length) => Array.from({ length }, (_, point) => hash(`${labelOf(servers[owner]!)}-${point}`)),
  );
  const buckets = Array.from({ length: PECL_BUCKETS }, (_, bucket) => continuum.ownerOf(bucket * PECL_BUCKET_STEP));
  return (key) => buckets[hash(key) % PECL_BUCKETS]!;
}

/** pecl memcache fails over by placing the key again with an attempt number after it. */
function pecl(strategy: 'consistent' | 'standard', hash: Hash): Strategy {
  return (servers) => {
    const owner = strategy === 'consistent' ? peclBuckets(servers, hash) : modulo(highBits(hash))(servers).owner;
    function* candidates(key: string): Generator<number> {
      yield owner(key);
      for (let attempt = 0; attempt < PECL_ATTEMPTS; attempt++) yield owner(`${key}-${attempt}`);
    }
    return { owner, failover: (key, isLive) => firstLive(candidates(key), isLive) };
  };
}

const PYTHON_ATTEMPTS = 10;

/** python-memcached fails over by hashing the previous hash with an attempt number after it. */
const pythonMemcached: Strategy = (servers) => {
  const hash = highBits(HASHES.crc32);
  const lookUp = moduloTable(servers.map((server) => server.weight));
  function* candidates(key: string): Generator<number> {
    let hashed = hash(key);
    for (let attempt = 0; attempt < PYTHON_ATTEMPTS; attempt++) {
      yield lookUp(hashed);
      hashed = hash(`${hashed}${attempt}`);
    }
  }
  return { owner: (key) => lookUp(hash(key)), failover: (key, isLive) => firstLive(candidates(key), isLive) };
};

export const PRESETS: Record<PresetName, Strategy> = {
  ketama: md5Ring((weight, total, n) => f32(share(weight, total) * 40 * n)),
  libmemcached: ejecting(md5Ring((weight, total, n) => f32(f32(share(weight, total) * 40) * n), DEFAULT_PORT)),
  'node-memcached': ejecting(md5Ring((weight, total, n) => (weight / total) * 40 * n, DEFAULT_PORT)),
  'php-consistent-crc32': pecl('consistent', HASHES.crc32),
  'php-consistent-fnv': pecl('consistent', signedFnv1a),
  'php-standard-crc32': pecl('standard', HASHES.crc32),
  'php-standard-fnv': pecl('standard', signedFnv1a),
  'python-memcached': pythonMemcached,
  memjs: modulo(javaStringHash, () => 1),
};
