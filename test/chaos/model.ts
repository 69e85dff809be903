/**
 * What one process may read. Each value names its key and the moment when its write or its load began.
 * Once a change has ended, no later read may give a value from before that change began.
 */
export class Model {
  violations = [];
  #moments = 0;
  #floors = new Map();

  /** A key's scopes: itself, its tag and the namespace. */
  static scopesOf(key) {
    return [key, `tag-${key.at(-1)}`, 'namespace'];
  }

  newValue(key, padding) {
    return { key, since: ++this.#moments, padding };
  }

  async change(scope, run) {
    const beganAt = ++this.#moments;
    await run();
    this.#floors.set(scope, Math.max(beganAt, this.#floors.get(scope) ?? 0));
  }

  async read(keys, run) {
    const floors = keys.map((key) => Math.max(...Model.scopesOf(key).map((scope) => this.#floors.get(scope) ?? 0)));
    for (const [at, value] of (await run()).entries()) {
      if (value === undefined) continue;
      if (value.key !== keys[at]) this.violations.push(`wrong key: ${keys[at]} gave the value of ${value.key}`);
      else if (value.since < floors[at])
        this.violations.push(`old value: ${value.key} of ${value.since} after a change at ${floors[at]}`);
    }
  }
}
