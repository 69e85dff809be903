// CommonJS in both builds: only CommonJS can see which modules are loaded.

/** False if this library is part of a bundle, whose modules Node does not list. */
export function canSeeModules(): boolean {
  return typeof __filename === 'string' && /loaded-modules\.c[jt]s$/.test(__filename);
}

/** The paths of the CommonJS modules that have been loaded. */
export function loadedFiles(): string[] {
  return canSeeModules() ? Object.keys(require.cache) : [];
}

export function exportsOf(loadedFile: string): unknown {
  return require.cache[loadedFile]?.exports;
}
