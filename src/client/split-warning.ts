import type { LookupAddress } from 'node:dns';
import { isIPv4, type LookupFunction } from 'node:net';
import { show } from '../base/errors.js';
import { warnOnce } from '../base/warnings.js';

/**
 * Wraps a lookup so that it warns, once for each name, when a server's name has several addresses. Each process would
 * connect to any one of them, and so the processes would use different caches without noticing.
 */
export function warningOfSplitNames(lookup: LookupFunction): LookupFunction {
  return (host, options, done) =>
    lookup(host, options, (error, found, family) => {
      if (Array.isArray(found) && hasSeveralOfOneFamily(found)) {
        warnOnce(
          lookup,
          host,
          `The server name ${show(host)} has several addresses, and each connection uses just one of them. If they ` +
            'are separate memcached servers, as behind a Kubernetes headless service, your processes will not share ' +
            'a cache: give the name as discovery.dns instead. If they all lead to the same cache, as with a ' +
            'load-balanced endpoint or ElastiCache Serverless, you can ignore this.',
        );
      }
      done(error, found, family);
    });
}

/** One IPv4 and one IPv6 address, as `localhost` has, are taken to be the same machine. */
function hasSeveralOfOneFamily(found: readonly LookupAddress[]): boolean {
  const addresses = [...new Set(found.map(({ address }) => address))];
  const ipv4Count = addresses.filter((address) => isIPv4(address)).length;
  return ipv4Count > 1 || addresses.length - ipv4Count > 1;
}
