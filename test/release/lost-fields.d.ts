// Assignability cannot see that an optional field is gone, though a program that names the field no longer compiles.
// `LostFields` is the union of the names that `Old` has, at any depth up to five, and `New` lacks.

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;

type Container = readonly unknown[] | PromiseLike<unknown> | ((...args: never) => unknown);

/** What arrays and promises hold, and what functions take and give. */
type Contents<T> = T extends readonly unknown[]
  ? T[number]
  : T extends PromiseLike<infer Value>
    ? Value
    : T extends (...args: infer Args) => infer Result
      ? Exclude<Args[number] | [Result], undefined>
      : never;

/** A store or a client is an emitter. Its members have checks of their own. */
type Emitter = { emit: unknown };

type Names<T> = T extends Container | Emitter ? never : T extends object ? keyof T : never;

type Field<T, Name> = T extends object ? (Name extends keyof T ? T[Name] : never) : never;

type LostInFields<Old, New, Name, Depth extends unknown[]> =
  Name extends Names<New> ? LostFields<Field<Old, Name>, Field<New, Name>, Depth> : Name;

export type LostFields<Old, New, Depth extends unknown[] = []> = Depth['length'] extends 5
  ? never
  : [Old] extends [never]
    ? never
    : Same<Old, New> extends true
      ? never
      : unknown extends New
        ? never
        : LostInFields<Old, New, Names<Old>, [...Depth, 1]> | LostFields<Contents<Old>, Contents<New>, [...Depth, 1]>;
