import { type EngineName, startCluster } from '../testing/cluster.js';
import { type Command, EXIT } from './command.js';
import { numberFrom } from './shared-flags.js';

export const serve: Command = {
  usage: '',
  summary: 'Run a local ring on loopback, for development, until it is stopped.',
  flags: {
    nodes: { value: 'N', help: 'How many servers. Default: 3' },
    port: { value: 'FIRST', help: 'The first of consecutive ports. Default: free ones' },
    engine: { value: 'NAME', help: 'memcached or embedded. Default: memcached where it is installed' },
  },
  arity: [0, 0],
  async run(_, flags) {
    const { servers, nodes, engine, stop } = await startCluster({
      nodes: numberFrom(flags, 'nodes', 1, 1000),
      port: numberFrom(flags, 'port', 1, 65_535),
      engine: flags.engine as EngineName | undefined,
    });
    let isStopping = false;
    // Only the servers keep this process alive, so stopping them also ends it.
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
      process.on(signal, () => {
        isStopping = true;
        void stop();
      });
    }
    let running = nodes.length;
    for (const { address, ended } of nodes) {
      void ended?.then((cause) => {
        if (isStopping) return;
        running--;
        console.error(
          `memcached-ring serve: ${address} has ended (${cause}). Still running: ${running} of ${nodes.length}.`,
        );
        if (running === 0) process.exitCode = EXIT.no;
      });
    }
    return {
      text: `# Running on the ${engine} engine. Stop with Ctrl-C.\nMEMCACHED_SERVERS=${servers}`,
      json: { engine, servers },
    };
  },
};
