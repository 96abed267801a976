// Whole nodes in the test's own process, on real sockets. They cost a fraction of a process each:
//
//   const cluster = await startEmbedded({ size: 3, env: { SHOAL_AUTH_TOKEN: 'secret' } });
//
// A node that the test signals, or whose death is its subject, needs a process: `spawned: [2]`.
import { vi } from 'vitest';
import { createLog } from '../../src/cli/log.js';
import { type RunningNode, startNode } from '../../src/node/node.js';
import { readSettings } from '../../src/settings/read.js';
import type { Settings } from '../../src/settings/table.js';
import { type Cluster, type ClusterOptions, type Run, startCluster, withCluster } from './cluster.js';
import type { Env, Exit } from './processes.js';

/** A node leaves room for what its process holds at the start. This is about what one of its own would. */
const LOADED_BYTES = 80 * 2 ** 20;

class EmbeddedRun implements Run {
  stdout = '';
  stderr = '';
  exit: Exit | undefined;
  readonly exited: Promise<Exit>;
  #end = (): void => {};

  constructor(env: Env) {
    const foreign = Object.keys(env).find((name) => !/^(SHOAL|HYPERCACHE)_/.test(name));
    if (foreign) throw new Error(`a node with ${foreign} must be spawned`);
    vi.spyOn(process.memoryUsage, 'rss').mockReturnValue(LOADED_BYTES);
    const ended = new Promise<void>((resolve) => {
      this.#end = resolve;
    });
    this.exited = this.#run(env, ended).then((exit) => (this.exit = exit));
  }

  get pid(): number {
    throw new Error('only a spawned node has a pid');
  }

  write(text: string): void {
    this.stderr += text;
  }

  signal(signal: NodeJS.Signals): void {
    throw new Error(`a node that gets ${signal} must be spawned`);
  }

  /** It closes its listeners and hands nothing over. */
  kill(): Promise<Exit> {
    this.#end();
    return this.exited;
  }

  async #run(env: Env, ended: Promise<void>): Promise<Exit> {
    let settings: Settings;
    let node: RunningNode;
    try {
      const configuration = readSettings({}, env);
      ({ settings } = configuration);
      node = await startNode(configuration, createLog(settings, this));
    } catch (error) {
      this.write(`${(error as Error).stack}\n`);
      return { code: 1, signal: null };
    }
    const noteWarning = ({ stack }: Error) => this.write(`${stack}\n`);
    process.on('warning', noteWarning);
    await ended;
    process.off('warning', noteWarning);
    Object.assign(settings, { drainDelayMs: 0, drainTimeoutMs: 0, closeTimeoutMs: 0 });
    await node.stop();
    return { code: null, signal: null };
  }
}

export interface EmbeddedOptions extends Omit<ClusterOptions, 'launch' | 'checkout'> {
  /** The indexes of the nodes that are processes. */
  spawned?: number[];
}

export function embedded({ spawned = [], ...options }: EmbeddedOptions): ClusterOptions {
  return { ...options, launch: (index, env) => (spawned.includes(index) ? undefined : new EmbeddedRun(env)) };
}

export function startEmbedded(options: EmbeddedOptions = {}): Promise<Cluster> {
  return startCluster(embedded(options));
}

export function withEmbedded<T>(options: EmbeddedOptions, use: (cluster: Cluster) => Promise<T>): Promise<T> {
  return withCluster(embedded(options), use);
}
