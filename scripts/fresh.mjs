import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';

const STAMPS = 'node_modules/.cache/memcached-ring';
/** Only a path that is named itself counts. */
const GENERATED = ['node_modules', 'dist'];

/**
 * Runs `make`, unless its inputs and its output are just as it last left them. Contents decide, since times would
 * overlook a file that was deleted or renamed.
 */
export function makeUnlessFresh(output, inputs, make) {
  const stamp = `${STAMPS}/${encodeURIComponent(output)}`;
  // The inputs are read first, so that one which is edited during the work makes it due again.
  const madeFrom = digestOf([...inputs, 'node_modules/.package-lock.json']);
  const state = () => `${madeFrom} ${digestOf([output])}`;
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === state()) return;
  make();
  mkdirSync(STAMPS, { recursive: true });
  writeFileSync(stamp, state());
}

function digestOf(paths) {
  const digest = createHash('sha256');
  const add = (path) => {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats?.isFile()) digest.update(`${path} ${stats.size}\n`).update(readFileSync(path));
    if (!stats?.isDirectory()) return;
    for (const name of readdirSync(path).sort()) if (!GENERATED.includes(name)) add(`${path}/${name}`);
  };
  for (const path of paths) add(path);
  return digest.digest('hex');
}
