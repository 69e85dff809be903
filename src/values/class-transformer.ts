// class-transformer keeps what `@Exclude()` says in a table of its own, and leaves no mark on the class. It is not our
// dependency, and importing it could load a second, empty copy. So this file finds the copies that the app has loaded.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { types } from 'node:util';
import { canSeeModules, exportsOf, loadedFiles } from './loaded-modules.cjs';

/** What one decorator has recorded about a field, or about the whole class if there is no `propertyName`. */
export interface Rule {
  propertyName?: string;
  options?: { groups?: string[]; discriminator?: unknown };
  /** Of `@Transform()`. */
  transformFn?: unknown;
  /** Of `@Type()`. */
  typeFunction?(context: object): unknown;
  reflectedType?: unknown;
}

type RulesByClass<Rules = Rule> = Map<object, Map<string | undefined, Rules>>;

/** What we read of class-transformer's `MetadataStorage`. */
export interface RuleTable {
  _excludeMetadatas: RulesByClass;
  _exposeMetadatas: RulesByClass;
  _typeMetadatas: RulesByClass;
  _transformMetadatas: RulesByClass<Rule[]>;
  getStrategy(type: object): string;
  getExcludedProperties(type: object, direction: number): string[];
  getExposedProperties(type: object, direction: number): string[];
  getExposedMetadatas(type: object): Rule[];
  findTypeMetadata(type: object, field: string): Rule | undefined;
}

/** Any package's, because class-transformer can be installed under another name. */
const STORAGE_FILE = /[\\/]storage\.js$/;
const OWN_SCRIPT = /^(?!.*[\\/]node_modules[\\/]).*\.[cm]?js$/;
/** The call with which `@Exclude()` and `@Expose()` record their rules. Minifiers keep the names of methods. */
const RECORDS_RULE = /\.add(?:Exclude|Expose)Metadata\(/;
const RELATIVE_IMPORT = /\b(?:from|import)\s*\(?\s*["'](\.\.?\/[^"']+)["']/g;

const searchedFiles = new Set<string>();
let hasFoundBundledCopy = false;

/** One table for each copy of class-transformer that Node has loaded. */
export function loadedRuleTables(): RuleTable[] {
  return loadedFiles()
    .filter((file) => STORAGE_FILE.test(file))
    .map((file) => (exportsOf(file) as { defaultMetadataStorage?: RuleTable } | undefined)?.defaultMetadataStorage)
    .filter((table): table is RuleTable => types.isMap(table?._excludeMetadatas));
}

/** Whether the app may have a copy of class-transformer whose table cannot be read, because it is inside a bundle. */
export function mayHaveUnseenRules(): boolean {
  if (!canSeeModules()) return true;
  // This library may have been left out of a bundle that holds class-transformer. Only the app's files can show that.
  hasFoundBundledCopy ||= [...mainScript(), ...loadedFiles()].some(holdsClassTransformer);
  return hasFoundBundledCopy;
}

/** The script that Node was started with, which may be an ES module. There is none with `node -e`. */
function mainScript(): string[] {
  try {
    // It may be named by its folder, or without its extension.
    return [createRequire(process.argv[1]!).resolve(process.argv[1]!)];
  } catch {
    return [];
  }
}

function holdsClassTransformer(file: string): boolean {
  if (searchedFiles.has(file) || !OWN_SCRIPT.test(file)) return false;
  searchedFiles.add(file);
  const source = readSource(file);
  if (RECORDS_RULE.test(source)) return true;
  // Node does not list ES modules, so the other chunks of a bundle are found through its imports.
  return Array.from(source.matchAll(RELATIVE_IMPORT), ([, path]) => resolve(file, '..', path!)).some(
    holdsClassTransformer,
  );
}

function readSource(file: string): string {
  try {
    return readFileSync(file, 'latin1');
  } catch {
    // What looked like an import was in a comment or a text.
    return '';
  }
}
