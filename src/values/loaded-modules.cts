// CommonJS in both builds: only CommonJS can see which modules are loaded.

/** The exports of each loaded CommonJS module whose path matches. `undefined` inside a bundle, which hides them. */
export function loadedModules(path: RegExp): unknown[] | undefined {
  if (typeof __filename !== 'string' || !/loaded-modules\.c[jt]s$/.test(__filename)) return undefined;
  const { cache } = require;
  return Object.keys(cache)
    .filter((file) => path.test(file))
    .map((file) => cache[file]?.exports);
}
