import { createHook } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';

/** Notes the sockets and timers that are made from now on, unreferenced ones too. The result lists those that are left. */
export function watchResources() {
  const resources = new Map();
  const hook = createHook({
    init: (id, kind) => void (['Timeout', 'TCPWRAP'].includes(kind) && resources.set(id, kind)),
    destroy: (id) => void resources.delete(id),
  }).enable();
  return async () => {
    // Closing takes a few turns of the loop, and a loader may still be asleep. A pause is itself a timer, and ends one turn later.
    for (let pauses = 0; pauses === 0 || (resources.size > 0 && pauses < 20); pauses++) {
      await sleep(50);
      await new Promise(setImmediate);
    }
    hook.disable();
    return [...resources.values()];
  };
}
