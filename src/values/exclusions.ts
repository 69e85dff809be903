// class-transformer keeps what `@Exclude()` says in a table of its own, and leaves no mark on the class. It is not our
// dependency, and importing it could load a second, empty copy. So this file reads the copies that the app has loaded.
import type { Class } from './class-identity.js';
import { loadedModules } from './loaded-modules.cjs';

/** What we read of class-transformer's `MetadataStorage`. */
interface Metadata {
  _excludeMetadatas: Map<Class, Map<string | undefined, unknown>>;
  getStrategy(type: Class): string;
  getExcludedProperties(type: Class, direction: number): string[];
  getExposedProperties(type: Class, direction: number): string[];
  findExposeMetadata(type: Class, field: string): { options?: { groups?: string[] } } | undefined;
}

/** What class-transformer would keep out of a reply. */
export interface Exclusions {
  /** Whether the instance's class hides this field. */
  hides(field: string): boolean;
  /** Whether any class has `@Exclude()` on a field of this name. */
  isHiddenSomewhere(field: string): boolean;
}

const STORAGE_FILE = /class-transformer[\\/](?:cjs[\\/])?storage\.js$/;
const CLASS_TO_PLAIN = 1;

const known = new WeakMap<object, Exclusions | undefined>();

/** `undefined` if they cannot be known, because the app is bundled. */
export function exclusionsOf(prototype: { constructor?: unknown }): Exclusions | undefined {
  // The decorators of a class have run before it has instances, so one look at the loaded modules is enough.
  if (!known.has(prototype)) known.set(prototype, findExclusions(prototype.constructor as Class));
  return known.get(prototype);
}

function findExclusions(type: Class): Exclusions | undefined {
  const tables = loadedModules(STORAGE_FILE)?.map(
    (exports) => (exports as { defaultMetadataStorage: Metadata }).defaultMetadataStorage,
  );
  return (
    tables && {
      hides: (field) => tables.some((table) => isHidden(table, type, field)),
      isHiddenSomewhere: (field) =>
        tables.some((table) => [...table._excludeMetadatas.values()].some((fields) => fields.has(field))),
    }
  );
}

function isHidden(table: Metadata, type: Class, field: string): boolean {
  if (table.getExcludedProperties(type, CLASS_TO_PLAIN).includes(field)) return true;
  // A field that is exposed only to some groups would be shown to all of them once its class is gone.
  if (table.findExposeMetadata(type, field)?.options?.groups?.length) return true;
  return table.getStrategy(type) === 'excludeAll' && !table.getExposedProperties(type, CLASS_TO_PLAIN).includes(field);
}
