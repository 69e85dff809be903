import { loadedRuleTables, mayHaveUnseenRules, type RuleTable } from '../class-transformer.js';

/** class-transformer's number for the direction from an instance to a reply. */
const CLASS_TO_PLAIN = 1;

const known = new WeakMap<object, Exclusions | undefined>();

/** `undefined` if they cannot be known, because the app is bundled. */
export function exclusionsOf(type: object): Exclusions | undefined {
  // The decorators of a class have run before it has instances, so one look at the loaded modules is enough.
  if (!known.has(type)) known.set(type, mayHaveUnseenRules() ? undefined : new Exclusions(type, loadedRuleTables()));
  return known.get(type);
}

/** What class-transformer would keep out of a reply that holds an instance of one class. */
export class Exclusions {
  readonly #type: object;
  readonly #tables: readonly RuleTable[];
  readonly #hidden: ReadonlySet<string | undefined>;
  /** The only fields that are shown, if the whole class has `@Exclude()`. */
  readonly #exposed: ReadonlySet<string> | undefined;

  constructor(type: object, tables: readonly RuleTable[]) {
    this.#type = type;
    this.#tables = tables;
    // A field that is exposed only to some groups would be shown to all of them once its class is gone.
    const forGroups = tables
      .flatMap((table) => table.getExposedMetadatas(type))
      .filter((rule) => rule.options?.groups?.length);
    this.#hidden = new Set([
      ...tables.flatMap((table) => table.getExcludedProperties(type, CLASS_TO_PLAIN)),
      ...forGroups.map((rule) => rule.propertyName),
    ]);
    const excludingAll = tables.find((table) => table.getStrategy(type) === 'excludeAll');
    this.#exposed = excludingAll && new Set(excludingAll.getExposedProperties(type, CLASS_TO_PLAIN));
  }

  hides(field: string): boolean {
    return this.#hidden.has(field) || this.#exposed?.has(field) === false;
  }

  /** Whether any class at all has `@Exclude()` on a field of this name. */
  isHiddenSomewhere(field: string): boolean {
    return this.#tables.some((table) => [...table._excludeMetadatas.values()].some((fields) => fields.has(field)));
  }

  /** The exclusions of the class that `@Type()` names for a field. They apply even if the field holds plain data. */
  declaredFor(field: string, owner: unknown): Exclusions | undefined {
    for (const table of this.#tables) {
      const rule = table.findTypeMetadata(this.#type, field);
      // With a discriminator, class-transformer goes by the class that the value really has.
      if (rule?.options?.discriminator) continue;
      const type = rule?.typeFunction?.({ object: owner, property: field, newObject: {} }) ?? rule?.reflectedType;
      if (typeof type === 'function') return exclusionsOf(type);
    }
    return undefined;
  }
}
