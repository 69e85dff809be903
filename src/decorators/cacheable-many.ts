import { MemcachedError } from '../base/errors.js';
import { callback, list, readOptions, text } from '../base/options.js';
import { warnOnce } from '../base/warnings.js';
import { fullNameOf } from './class-of.js';
import { methodDecorator } from './decorate.js';
import { comparable, matchRows } from './keys/row-ids.js';
import { counting } from './options.js';
import { cachedMethodsNamed, cachedMethodsOf } from './registry.js';
import { resultIn } from './results/recording.js';
import { fillRows, type RowCall } from './row-lookup.js';
import type { ArgumentsOf, CacheDecorator, CallCallback, MethodName, ResultOf, Untyped } from './types.js';

/** The arguments of a batch method: a list of ids, and any others. */
type BatchArguments = [ids: readonly Untyped[], ...others: Untyped[]];
type OthersIn<Args> = Args extends [unknown, ...infer Others] ? Others : Untyped[];
type RowOf<Rows> = Rows extends readonly (infer Row)[] ? NonNullable<Row> : Untyped;

export type CacheableManyOptions<This = Untyped, Args extends BatchArguments = Untyped, Row = Untyped> = {
  /** The id of a row that the method returned. */
  idOf: (row: Row) => unknown;
  /** For a call where this is false, the method runs as if it had no decorator. */
  when?: CallCallback<This, Args, boolean>;
} & {
  [Name in MethodName<This>]: {
    /** The `@Cacheable` method that gives one row. */
    method: Name;
    /** The arguments of that method for one id. By default, the id and then this method's other arguments. */
    args?: (this: This, id: Args[0][number], ...others: OthersIn<Args>) => Readonly<ArgumentsOf<This, Name>>;
  };
}[MethodName<This>];

const CHECKS = { method: text, idOf: callback, args: callback, when: callback };

/**
 * Caches a method that takes a list of ids and returns their rows, in the entries of the `@Cacheable` `method` that
 * gives one row. The method runs with the missing ids only. Rows come in the order of the ids, without the absent ones.
 *
 * @example
 * ```ts
 * class Users {
 *   @Cacheable({ ttl: '5m' })
 *   async find(id: number) {
 *     return db.findUser(id);
 *   }
 *
 *   @CacheableMany({ method: 'find', idOf: (user) => user.id })
 *   async findMany(ids: number[]) {
 *     return db.findUsers(ids);
 *   }
 * }
 * ```
 */
export function CacheableMany<
  This = Untyped,
  Args extends BatchArguments = Untyped,
  Returned extends PromiseLike<readonly unknown[]> = Untyped,
>(options: NoInfer<CacheableManyOptions<This, Args, RowOf<ResultOf<Returned>>>>): CacheDecorator<This, Args, Returned> {
  const checked = readOptions(options, CHECKS, '@CacheableMany');
  const { method: singleName, idOf, args: argsOf, when } = checked;
  if (!singleName || !idOf) {
    const message = "@CacheableMany needs method and idOf, such as { method: 'find', idOf: (row) => row.id }.";
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }

  return methodDecorator('@CacheableMany', (member) => ({
    when: counting(when, (instance) => {
      const single = cachedMethodsOf(instance).find((method) => method.member === singleName);
      single?.countSkipped(instance);
    }),
    async intercept(instance, args, body) {
      const [ids, ...others] = args;
      if (!instance || !Array.isArray(ids)) {
        const problem = `${fullNameOf(instance, member)} was called without its object or an array of ids`;
        warnOnce(checked, 'call', `${problem}, so it runs uncached. Bind it, and pass the ids first.`);
        return body.run(instance, args);
      }
      const [single] = cachedMethodsNamed(instance, singleName);
      const handle = single.storeToRead(instance);

      const callsById = new Map<unknown, RowCall>();
      const calls = Array.from(ids, (id) => {
        const sameId = comparable(id);
        if (!callsById.has(sameId)) {
          const args = argsOf ? [...list(argsOf.call(instance, id, ...others), 'args')] : [id, ...others];
          const isCached = handle && (!single.options.when || single.options.when.apply(instance, args));
          if (handle && !isCached) single.countSkipped(instance);
          callsById.set(sameId, {
            id,
            call: isCached ? single.on(instance).callFor(handle, instance, args) : undefined,
          });
        }
        return callsById.get(sameId)!;
      });

      const load = async (missing: RowCall[]): Promise<unknown[]> => {
        const idsOf = (): unknown[] => missing.map(({ id }) => id);
        // The method gets an array of its own, which it may sort or empty.
        const returned = list(resultIn(await body.run(instance, [idsOf(), ...others])), `The result of ${member}`);
        const { rows, hasStrays } = matchRows(idsOf(), returned, idOf);
        if (hasStrays) {
          const message = `${member} returned a row for an id that was not asked for, or two rows for one id.`;
          warnOnce(
            checked,
            'rows',
            `${message} Such rows are left out. Check that idOf gives the id as it was passed.`,
          );
        }
        return rows;
      };
      await fillRows([...callsById.values()], { single, handle, member, load });
      // The single-row method may have cached `null` for a row that does not exist.
      return calls.map(({ row }) => row).filter((row) => row !== undefined && row !== null);
    },
  }));
}
