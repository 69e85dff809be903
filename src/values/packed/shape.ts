import { prototypeChain } from '../../base/kind.js';
import { defineField } from '../reflection.js';

/** Gives the parts of a value one by one. */
export interface Source {
  next(): unknown;
}

/** Compiling takes as long as making some hundred objects, and some shapes are never seen again. */
const USES_BEFORE_COMPILING = 8;

let canCompile = true;
let compiled = 0;

/** The keys of an object, in order. */
export class Shape {
  readonly plain: Maker;
  readonly #keys: readonly string[];
  readonly #makers = new WeakMap<object, Maker>();
  /** The maker that was used last. Mostly, only one class has these keys. */
  #last: Maker;

  constructor(keys: readonly string[]) {
    this.#keys = keys;
    this.#last = this.plain = new Maker(keys, Object.prototype);
  }

  makerFor(prototype: object): Maker {
    if (this.#last.prototype === prototype) return this.#last;
    let maker = this.#makers.get(prototype);
    if (!maker) {
      maker = new Maker(this.#keys, prototype);
      this.#makers.set(prototype, maker);
    }
    this.#last = maker;
    return maker;
  }
}

/** Makes objects that have one prototype and one list of keys. No constructor or setter of their class runs. */
export class Maker {
  readonly prototype: object;
  /** Takes one value from the source for each key. */
  make: (source: Source) => object;

  constructor(keys: readonly string[], prototype: object) {
    this.prototype = prototype;
    const isGuarded = keys.map((key) => cannotBeAssigned(key, prototype));
    let uses = 0;
    this.make = (source) => {
      if (++uses === USES_BEFORE_COMPILING) this.make = compile(keys, isGuarded, prototype) ?? this.make;
      const object = Object.create(prototype);
      for (let index = 0; index < keys.length; index++) {
        if (isGuarded[index]) defineField(object, keys[index]!, source.next());
        else object[keys[index]!] = source.next();
      }
      return object;
    };
  }
}

function cannotBeAssigned(key: string, prototype: object): boolean {
  const holder = prototypeChain(prototype).find((link) => Object.hasOwn(link, key));
  return holder !== undefined && !Object.getOwnPropertyDescriptor(holder, key)!.writable;
}

/**
 * A loop has to look each key up, where a constructor that names its keys does not. The keys come from the entry, and
 * reach the code only as string literals. `undefined` under `--disallow-code-generation-from-strings`.
 */
function compile(keys: readonly string[], isGuarded: readonly boolean[], prototype: object): Maker['make'] | undefined {
  if (!canCompile) return undefined;
  const lines = keys.map((key, index) => {
    const literal = JSON.stringify(key);
    return isGuarded[index] ? `define(this, ${literal}, source.next());` : `this[${literal}] = source.next();`;
  });
  // The number keeps V8 from sharing one compiled function between two classes that have the same keys.
  const code = `// ${compiled++}
    function Cached(source) { ${lines.join(' ')} }
    Cached.prototype = prototype;
    return (source) => new Cached(source);`;
  try {
    return new Function('prototype', 'define', code)(prototype, defineField);
  } catch (error) {
    canCompile = (error as Error).name !== 'EvalError';
    return undefined;
  }
}
