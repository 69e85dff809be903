import { dial, listen } from './wire.js';

/**
 * A proxy in front of one server. Its `mode` is what the network does:
 * pass, refuse (hang up at once), swallow (a black hole), delay, or cut (hang up in the middle of a reply).
 */
export async function startProxy(target, random = Math.random) {
  const timers = new Set();
  const upstreams = new Set();
  const state = { mode: 'pass', longestDelay: 20, recording: true, writes: [], held: undefined };

  /** Delayed bytes keep their order, and a request still arrives after its sender has left. */
  function relay(from, to, isReply) {
    const queue = [];
    let isBroken = false;
    const drain = () => {
      const { wait, send } = queue[0];
      const next = () => {
        timers.delete(timer);
        queue.shift();
        send();
        if (queue.length > 0) drain();
      };
      const timer = setTimeout(next, wait);
      timers.add(timer);
    };
    const inOrder = (send) => {
      const wait = state.mode === 'delay' ? random() * state.longestDelay : 0;
      if (wait === 0 && queue.length === 0) send();
      else if (queue.push({ wait, send }) === 1) drain();
    };
    from.on('data', (chunk) => {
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
    const upstream = dial(target);
    upstreams.add(upstream);
    upstream.on('error', () => {}).on('close', () => upstreams.delete(upstream));
    relay(socket, upstream, false);
    relay(upstream, socket, true);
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
