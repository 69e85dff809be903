// CommonJS in both builds: only `require` can load a module on demand and at once.

/** rxjs's `Observable` class, if rxjs is installed. Bundlers accept a missing module inside `try`. */
export function requireObservable(): unknown {
  try {
    return require('rxjs').Observable;
  } catch {
    return undefined;
  }
}
