// CommonJS in both builds: only CommonJS can see where its imports are looked up.

/** The `node_modules` folders that this library imports from, nearest first. A bundle has none. */
export function lookupFolders(): string[] {
  return module.paths ?? [];
}
