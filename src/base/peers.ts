// package.json accepts every version of each optional peer. A range there would make npm refuse to install this library
// beside an old version, even in an app that never uses the two together. So each feature checks its own as it starts.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { MemcachedError } from './errors.js';
import { lookupFolders } from './lookup-folders.cjs';

/** Throws if a package that `feature` needs is too old. `oldest` has the oldest version that works, by package. */
export function checkPeers(feature: string, oldest: Record<string, string>): void {
  const tooOld = Object.entries(oldest).flatMap(([name, needed]) => {
    const found = installedVersion(name);
    const isOlder = found !== undefined && found.localeCompare(needed, 'en', { numeric: true }) < 0;
    return isOlder ? `${name} ${needed} or newer, but ${found} is installed` : [];
  });
  if (tooOld.length === 0) return;
  const message = `${feature} of memcached-ring needs ${tooOld.join('; and ')}. Upgrade to use it.`;
  throw new MemcachedError('INVALID_ARGUMENT', message);
}

/** Many packages do not export their package.json, so it cannot be imported. */
function installedVersion(name: string): string | undefined {
  const manifests = lookupFolders().map((folder) => join(folder, name, 'package.json'));
  const manifest = manifests.find((file) => existsSync(file));
  return manifest && JSON.parse(readFileSync(manifest, 'utf8')).version;
}
