import { type Duration, toSpan } from '../base/duration.js';
import { MemcachedError } from '../base/errors.js';
import { integer, list, oneOf, readOptions, text } from '../base/options.js';
import { readFlags } from './embedded/flags.js';
import { launchEmbedded } from './embedded/server.js';
import { type Launch, LOOPBACK, type Running } from './engine.js';
import { isMemcachedInstalled, launchMemcached } from './memcached-process.js';

export type EngineName = 'memcached' | 'embedded';

export interface ClusterOptions {
  /** 3 by default. */
  nodes?: number;
  /** By default the real memcached where it is installed, and else the embedded server. */
  engine?: EngineName;
  /** The first of consecutive ports. Free ones by default. */
  port?: number;
  /** memcached's own flags, such as `['-I', '4m']`. The embedded server knows `-m`, `-M`, `-I`, `-f`, `-n` and `-C`. */
  args?: readonly string[];
}

/** One local server. */
export class LocalNode {
  readonly host: string = LOOPBACK;
  readonly port: number;
  /** `host:port` */
  readonly address: string;
  readonly #launch: Launch;
  #running: Running | undefined;
  #switching: Promise<unknown> = Promise.resolve();

  /** @internal */
  constructor(launch: Launch, running: Running) {
    this.port = running.port;
    this.address = `${this.host}:${this.port}`;
    this.#launch = launch;
    this.#running = running;
  }

  /** The process of a real memcached that is running. */
  get pid(): number | undefined {
    return this.#running?.pid;
  }

  /** @internal Resolves with the cause when the process that is running now has ended. */
  get ended(): Promise<string> | undefined {
    return this.#running?.ended;
  }

  /** Ends the server as a crash would. Its data is lost. */
  stop(): Promise<void> {
    return this.#switch(async () => {
      await this.#running?.stop();
      this.#running = undefined;
    });
  }

  /** Starts it again, empty, on the same port. */
  start(): Promise<void> {
    return this.#switch(async () => {
      this.#running ??= await this.#launch(this.port);
    });
  }

  #switch(step: () => Promise<void>): Promise<void> {
    const switched = this.#switching.then(step, step);
    this.#switching = switched;
    return switched;
  }
}

/** A ring of servers on loopback. */
export interface LocalCluster {
  /** For the option `servers`. */
  servers: string[];
  nodes: LocalNode[];
  engine: EngineName;
  /** Moves the embedded servers' clock forward, so that items expire without waiting. */
  advanceClock(by: Duration): void;
  stop(): Promise<void>;
}

const CHECKS = {
  nodes: integer(1, 1000),
  engine: oneOf<EngineName>(['memcached', 'embedded']),
  port: integer(1, 65_535),
  args: (value: unknown, name: string): string[] => list(value, name).map((arg) => text(arg, `Each of ${name}`)),
};

/**
 * Starts local servers for development and tests.
 *
 * @example
 * const cluster = await startCluster({ nodes: 3 });
 * const store = memcachedRing({ servers: cluster.servers });
 */
export async function startCluster(options?: ClusterOptions): Promise<LocalCluster> {
  const { nodes: count = 3, port, args = [], ...given } = readOptions(options, CHECKS, 'startCluster');
  if (port) integer(1, 65_535)(port + count - 1, 'The last port');
  const engine = chooseEngine(given.engine);
  let clockOffset = 0;
  const launch: Launch =
    engine === 'memcached'
      ? (at) => launchMemcached(at, args)
      : async (at) => launchEmbedded(at, readFlags(args), () => Date.now() + clockOffset);
  const starts = await Promise.allSettled(Array.from({ length: count }, (_, at) => launch(port ? port + at : 0)));
  const nodes = starts.flatMap((start) => (start.status === 'fulfilled' ? [new LocalNode(launch, start.value)] : []));
  const stop = async (): Promise<void> => void (await Promise.all(nodes.map((node) => node.stop())));
  const failed = starts.find((start) => start.status === 'rejected');
  if (failed) {
    await stop();
    throw failed.reason;
  }
  const advanceClock = (by: Duration): void => {
    if (engine !== 'embedded') {
      throw new MemcachedError('INVALID_ARGUMENT', "A real memcached keeps its own time. Use engine: 'embedded'.");
    }
    clockOffset += toSpan(by, 'by');
  };
  return { servers: nodes.map((node) => node.address), nodes, engine, advanceClock, stop };
}

function chooseEngine(wanted: EngineName | undefined): EngineName {
  if (wanted === 'embedded') return wanted;
  if (isMemcachedInstalled()) return 'memcached';
  if (wanted === undefined) return 'embedded';
  throw new MemcachedError(
    'INVALID_ARGUMENT',
    "memcached is not on PATH. Install it (apt-get install memcached, or brew install memcached), or use the engine 'embedded'.",
  );
}
