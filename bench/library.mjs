// The two builds of the library that can be measured: this checkout's, and the latest release's.
import { pathToFileURL } from 'node:url';

export const CURRENT_BUILD = new URL('../dist/esm/', import.meta.url).href;

/** Builds the latest release from the git history, and gives the URL of its modules. */
export async function buildRelease() {
  const { tsImport } = await import('tsx/esm/api');
  const released = await tsImport('../test/release/released.ts', import.meta.url);
  released.buildRelease();
  return `${pathToFileURL(released.RELEASED)}/dist/esm/`;
}

/** Imports an entry point of a build, such as `'nest'`. */
export const importLibrary = (build, entryPoint = '.') => import(new URL(`${entryPoint}/index.js`, build).href);
