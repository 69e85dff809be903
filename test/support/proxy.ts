import { dial, listen } from './wire.js';

/**
 * A proxy in front of one server. Its `mode` is what the network does:
 * pass, refuse (hang up at once), swallow (a black hole), delay, or cut (hang up in the middle of a reply).
 * New sockets go to its `target`, and its `onRelay` is told of each pair.
 * Its `tamper(isReply)` may give, for one direction of a new socket, a function that rewrites the bytes.
 */
export async function startProxy(target, random = Math.random) {
  const timers = new Set();
  const upstreams = new Set();
  const state = {
    target,
    mode: 'pass',
    longestDelay: 20,
    recording: true,
    writes: [],
    held: undefined,
    onRelay: undefined,
    tamper: undefined,
  };

  /** Delayed bytes keep their order, and a request still arrives after its sender has left. */
  function relay(from, to, isReply) {
    const queue = [];
    let isBroken = false;
    const drain = () => {
      while (queue[0]?.dueAt <= performance.now()) queue.shift().send();
      if (queue.length === 0) return;
      const next = () => {
        timers.delete(timer);
        drain();
      };
      const timer = setTimeout(next, queue[0].dueAt - performance.now());
      timers.add(timer);
    };
    const inOrder = (send) => {
      const wait = state.mode === 'delay' ? random() * state.longestDelay : 0;
      if (queue.push({ dueAt: performance.now() + wait, send }) === 1) drain();
    };
    const rewrite = state.tamper?.(isReply);
    from.on('data', (received) => {
      const chunk = rewrite ? rewrite(received) : received;
      if (!isReply && state.recording) state.writes.push(chunk.toString('latin1'));
      // TCP delivers nothing after a gap.
      if (isBroken) return;
      isBroken = state.mode === 'swallow' || (isReply && state.mode === 'cut');
      if (!isReply && state.held) state.held.push(() => to.write(chunk));
      else if (!isBroken) inOrder(() => to.write(chunk));
      else if (state.mode === 'cut') inOrder(() => to.end(chunk.subarray(0, Math.floor(random() * chunk.length))));
    });
    from.on('close', () => inOrder(() => to.end()));
  }

  const listener = await listen((socket) => {
    if (state.mode === 'refuse') return socket.resetAndDestroy();
    const upstream = dial(state.target);
    upstreams.add(upstream);
    upstream.on('error', () => {}).on('close', () => upstreams.delete(upstream));
    relay(socket, upstream, false);
    relay(upstream, socket, true);
    state.onRelay?.(socket, upstream);
  });

  return Object.assign(state, {
    address: listener.address,
    listener,
    /** All that clients have sent. */
    wire: () => state.writes.join(''),
    cutOff() {
      state.mode = 'refuse';
      listener.dropSockets();
    },
    /** Holds requests back, until the function that it returns is called. */
    hold() {
      state.held = [];
      return () => {
        for (const send of state.held) send();
        state.held = undefined;
      };
    },
    restore() {
      state.mode = 'pass';
    },
    async close() {
      state.mode = 'refuse';
      await listener.close();
      for (const upstream of upstreams) upstream.destroy();
      for (const timer of timers) clearTimeout(timer);
    },
  });
}
