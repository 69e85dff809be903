import { types } from 'node:util';
import { builtInOf, classNameOf } from '../base/kind.js';
import { type ClassRegistry, type Reduced, TAG } from './class-registry.js';
import { PROXY } from './hidden-state.js';
import { refusal, type Step } from './refusal.js';

/** The built-in types that devalue restores. */
const RESTORED =
  /^(?:Array|Date|Map|Set|RegExp|URL|URLSearchParams|ArrayBuffer|DataView|Number|String|Boolean|BigInt|\w+\d+(?:Clamped)?Array)$/;

/** Goes through a whole value. It throws for any part that would not come back as it is, and reduces the instances. */
export class Survey {
  readonly instances: Map<unknown, Reduced> = new Map();
  readonly #classes: ClassRegistry;
  readonly #seen = new Set<object>();
  readonly #place: { path: Step[]; owners: object[] } = { path: [], owners: [] };

  constructor(value: unknown, classes: ClassRegistry) {
    this.#classes = classes;
    this.#visit(value);
  }

  #visit(value: unknown): void {
    if (typeof value === 'function' || typeof value === 'symbol') this.#refuse(value, `it is a ${typeof value}`);
    if (typeof value !== 'object' || value === null) return;
    if (this.#seen.has(value)) {
      if (this.instances.get(value)?.tag.startsWith(TAG.codec) && this.#place.owners.includes(value)) {
        this.#refuse(value, 'what its encode gives leads back to it', 'Have encode leave that reference out');
      }
      return;
    }
    this.#seen.add(value);
    const hasCodec = this.#classes.hasCodecFor(Object.getPrototypeOf(value));
    // A proxy around plain data is only read. Inside an instance it is how an ORM tracks changes, which a copy would not.
    if (!hasCodec && this.#place.owners.length > 0 && types.isProxy(value)) this.#refuse(undefined, PROXY);
    if (classNameOf(value) === undefined) this.#visitFields(value);
    else if (!hasCodec && isRestored(value)) this.#visitBuiltIn(value);
    else this.#visitInstance(value);
  }

  #visitFields(value: object): void {
    if (Object.getOwnPropertySymbols({ ...value }).length > 0) this.#refuse(undefined, 'it has a symbol as a key');
    for (const [key, member] of Object.entries(value)) this.#visitAt(key, member);
  }

  #visitBuiltIn(value: object): void {
    // Listing the indices of a typed array would cost more than storing it.
    if (ArrayBuffer.isView(value)) return;
    const keys = Object.keys(value);
    // Indices come before other keys.
    if (!/^\d+$/.test(keys.at(-1) ?? '0')) {
      const wayOut = this.#place.owners.length > 0 ? undefined : 'Put it and those fields in a plain object';
      this.#refuse(wayOut && value, 'it has fields of its own, which would be lost', wayOut);
    }
    if (Array.isArray(value)) for (const key of keys) this.#visitAt(Number(key), value[Number(key)]);
    if (types.isMap(value)) for (const key of value.keys()) this.#visitAt(undefined, key);
    if (types.isMap(value) || types.isSet(value)) for (const member of value.values()) this.#visitAt(undefined, member);
  }

  #visitInstance(instance: object): void {
    const reduced = this.#classes.reduce(instance);
    if (typeof reduced === 'string') this.#refuse(instance, reduced);
    this.instances.set(instance, reduced);
    this.#place.owners.push(instance);
    this.#visit(reduced.state);
    this.#place.owners.pop();
  }

  #visitAt(step: Step, member: unknown): void {
    this.#place.path.push(step);
    this.#visit(member);
    this.#place.path.pop();
  }

  #refuse(culprit: unknown, reason: string, wayOut?: string): never {
    throw refusal(culprit, reason, this.#place, wayOut);
  }
}

function isRestored(value: object): boolean {
  const name = classNameOf(value);
  return name === 'Buffer' ? ArrayBuffer.isView(value) : name === builtInOf(value) && RESTORED.test(name);
}
