import { readdirSync } from 'node:fs';

/** The paths of the library's source files. */
export const sourceFiles = () =>
  readdirSync('src', { recursive: true, encoding: 'utf8' })
    .filter((name) => /\.c?ts$/.test(name))
    .map((name) => `src/${name}`);
