import { createHash } from 'node:crypto';
import { loadedRuleTables, type RuleTable } from '../class-transformer.js';
import { type Class, constructorOf, linksOf, membersOf, sourceOf } from '../reflection.js';

/** 96 bits, in base64url. */
const HASH_LENGTH = 16;

const identities = new WeakMap<object, string>();

/**
 * A name for the class with this prototype, such as `User~4fT0…`, that is the same in every process that runs the same
 * code. The hash covers the source of the class and of its bases, so two classes of one name differ in it.
 */
export function classIdentityOf(prototype: object): string {
  let identity = identities.get(prototype);
  if (identity === undefined) {
    const tables = loadedRuleTables();
    const facts = linksOf(prototype).map((link) => describeLink(link, tables));
    identity = `${constructorOf(prototype)?.name ?? ''}~${hashOf(facts)}`;
    identities.set(prototype, identity);
  }
  return identity;
}

export function hashOf(facts: unknown): string {
  return createHash('sha256').update(JSON.stringify(facts)).digest('base64url').slice(0, HASH_LENGTH);
}

/** The properties of a class or a prototype whose values have one of these types. Getters are not run. */
export function constantsOf(holder: object, ...wanted: ('string' | 'number' | 'boolean')[]): [string, unknown][] {
  return Object.entries(Object.getOwnPropertyDescriptors(holder))
    .filter(([, { value }]) => wanted.some((type) => typeof value === type))
    .map(([name, { value }]) => [name, value]);
}

function describeLink(link: object, tables: readonly RuleTable[]): unknown {
  const type = constructorOf(link);
  const source = sourceOf(type);
  return [
    // The source of a `class` holds its methods. That of a constructor function does not.
    source.startsWith('class') ? source : [source, membersOf(link).map(([, member]) => sourceOf(member))],
    // The classes that one factory makes share their source, and often differ in a static text such as a table's name.
    // Static numbers are left out, because they are often counters, which differ between processes.
    type && constantsOf(type, 'string'),
    ...constantsOf(link, 'string', 'number', 'boolean'),
    ...(type ? tables.flatMap((table) => describeRules(type, table)) : []),
  ];
}

/**
 * A compiler moves decorators out of the source of a class. Two DTOs of one name may differ only in an `@Exclude()`,
 * and a hit that got the wrong one would show that field, so class-transformer's rules count as part of a class.
 */
function describeRules(type: Class, table: RuleTable): unknown[] {
  const kinds = [table._excludeMetadatas, table._exposeMetadatas, table._typeMetadatas, table._transformMetadatas];
  return kinds.flatMap((byClass, kind) =>
    [...(byClass.get(type)?.values() ?? [])]
      .flat()
      .map((rule) => [kind, rule.propertyName, rule.options, sourceOf(rule.transformFn ?? rule.typeFunction)]),
  );
}
