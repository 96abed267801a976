// Real `shoal serve` processes on loopback:
//
//   let cluster: Cluster;
//   beforeAll(async () => { cluster = await startCluster({ size: 3, env: { SHOAL_AUTH_TOKEN: 'secret' } }); });
//   afterAll(() => cluster?.stop());
//   await cluster.nodes[0].request('/v1/cache/a', { method: 'PUT', body: 'one' });
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Ports, reservePorts } from './ports.js';
import { type Env, type Exit, runShoal, type TestProcess } from './processes.js';
import { type Answer, type RequestOptions, request } from './request.js';

export { type Answer, type Env, type RequestOptions, request };

const WAIT_MS = 60_000;

/** Tries `check` until it neither throws nor gives `false`. After `timeoutMs` it fails as the last try did. */
export async function eventually<T>(check: () => T | Promise<T>, timeoutMs = WAIT_MS): Promise<T> {
  const deadlineMs = performance.now() + timeoutMs;
  for (;;) {
    try {
      const result = await check();
      if (result === false) throw new Error(`still false after ${timeoutMs} ms: ${check}`);
      return result;
    } catch (error) {
      if (performance.now() > deadlineMs) throw error;
    }
    await sleep(50);
  }
}

/** One run of a node. */
export type Run = Pick<TestProcess, 'stdout' | 'stderr' | 'exit' | 'exited' | 'pid' | 'signal' | 'kill'>;

/** One node. It keeps its id and its ports across restarts. */
export class TestNode {
  readonly apiUrl: string;
  readonly mgmtUrl: string;
  readonly peerUrl: string;
  readonly peerAddress: string;
  env: Env;
  /** The built checkout that its next start runs. This one unless set. */
  checkout: string | undefined;
  readonly #runs: Run[] = [];

  constructor(
    readonly id: string,
    readonly ports: Ports,
    readonly launch?: (env: Env) => Run | undefined,
  ) {
    this.peerAddress = `127.0.0.1:${ports.peer}`;
    this.apiUrl = `http://127.0.0.1:${ports.api}`;
    this.mgmtUrl = `http://127.0.0.1:${ports.mgmt}`;
    this.peerUrl = `http://${this.peerAddress}`;
    this.env = {
      SHOAL_NODE_ID: id,
      SHOAL_API_ADDR: `127.0.0.1:${ports.api}`,
      SHOAL_MGMT_ADDR: `127.0.0.1:${ports.mgmt}`,
      SHOAL_DIST_ADDR: this.peerAddress,
    };
  }

  /** The latest run. */
  get process(): Run {
    return this.#runs[this.#runs.length - 1];
  }

  get pid(): number {
    return this.process.pid;
  }

  get running(): boolean {
    return this.#runs.length > 0 && this.process.exit === undefined;
  }

  /** Standard error of all its runs. */
  get output(): string {
    return this.#runs.map((run) => run.stderr).join('');
  }

  /** The JSON lines of `output`. */
  logs(): Record<string, unknown>[] {
    return (this.output.match(/^\{.*\}$/gm) ?? []).map((line) => JSON.parse(line));
  }

  /** To the client listener. Like the next two it sends the node's token, unless `headers.authorization` is given. */
  request(path: string, options?: RequestOptions): Promise<Answer> {
    return this.#send(this.apiUrl, path, options);
  }

  management(path: string, options?: RequestOptions): Promise<Answer> {
    return this.#send(this.mgmtUrl, path, options);
  }

  peer(path: string, options?: RequestOptions): Promise<Answer> {
    return this.#send(this.peerUrl, path, options);
  }

  #send(origin: string, path: string, options: RequestOptions = {}): Promise<Answer> {
    const token = this.env.SHOAL_AUTH_TOKEN ?? this.env.HYPERCACHE_AUTH_TOKEN;
    const authorization = token ? `Bearer ${token}` : undefined;
    return request(origin, path, { ...options, headers: { authorization, ...options.headers } });
  }

  /** Starts the process, and waits for nothing. `env` adds to the node's settings from now on. */
  start(env: Env = {}): void {
    if (this.running) throw new Error(`${this.id} is already running`);
    this.env = { ...this.env, ...env };
    this.#runs.push(this.launch?.(this.env) ?? runShoal(['serve'], this.env, this.checkout));
  }

  waitListening(timeoutMs = WAIT_MS): Promise<void> {
    return this.#waitFor('/health', timeoutMs);
  }

  waitReady(timeoutMs = WAIT_MS): Promise<void> {
    return this.#waitFor('/ready', timeoutMs);
  }

  async #waitFor(path: string, timeoutMs: number): Promise<void> {
    const failure = await eventually(async () => {
      if (!this.running) return `it ended with ${JSON.stringify(this.process.exit)}`;
      const answer = await this.management(path, { timeoutMs: 5000 });
      if (answer.status !== 200) throw new Error(`${answer.status} ${answer.text}`);
      return undefined;
    }, timeoutMs).catch(String);
    if (failure) throw new Error(`${this.id} did not answer ${path} with 200: ${failure}\n${this.output.slice(-4000)}`);
  }

  /** SIGKILL. */
  kill(): Promise<Exit> {
    return this.process.kill();
  }

  /** SIGTERM. */
  terminate(): Promise<Exit> {
    this.process.signal('SIGTERM');
    return this.process.exited;
  }

  /** SIGSTOP. */
  pause(): void {
    this.process.signal('SIGSTOP');
  }

  /** On a busy machine a process can run on for a moment after SIGSTOP. Only Linux tells when it has stopped. */
  async waitPaused(): Promise<void> {
    if (process.platform !== 'linux') return;
    await eventually(() => /^State:\sT/m.test(readFileSync(`/proc/${this.pid}/status`, 'utf8')));
  }

  /** SIGCONT. */
  resume(): void {
    this.process.signal('SIGCONT');
  }

  /** Kills it if it runs, starts it again and waits until it is ready. */
  async restart(env: Env = {}): Promise<void> {
    await this.kill();
    this.start(env);
    await this.waitReady();
  }
}

export interface ClusterOptions {
  /** 3 unless given. The ids are node-1, node-2 and so on. */
  size?: number;
  /** For every node. */
  env?: Env;
  /** For one node, over `env`. `nodes` are all so far, with their ports but perhaps not started. */
  nodeEnv?: (index: number, nodes: readonly TestNode[]) => Env;
  /** Turns the Redis listener on, at each node's `ports.resp`. */
  resp?: boolean;
  /** False waits only until the nodes listen. */
  ready?: boolean;
  /** Another built checkout to run the nodes from. */
  checkout?: string;
  /** Runs a node in another way than as a process, unless it gives undefined. See embedded.ts. */
  launch?: (index: number, env: Env) => Run | undefined;
}

export class Cluster {
  /** In the order of their ids, dead ones included. */
  readonly nodes: TestNode[] = [];
  // A name of its own keeps out the nodes of another test that still dial a port which is now ours.
  readonly name = `test-${randomUUID()}`;
  readonly #options: ClusterOptions;

  constructor(options: ClusterOptions) {
    this.#options = options;
  }

  get running(): TestNode[] {
    return this.nodes.filter((node) => node.running);
  }

  /** Starts `count` more nodes at once. Their seeds are each other and the nodes that run. */
  async grow(count: number, { env = {}, ready = true }: { env?: Env; ready?: boolean } = {}): Promise<TestNode[]> {
    const added: TestNode[] = [];
    while (added.length < count) {
      const ports = await reservePorts();
      const index = this.nodes.length;
      const node = new TestNode(`node-${index + 1}`, ports, (settings) => this.#options.launch?.(index, settings));
      node.checkout = this.#options.checkout;
      this.nodes.push(node);
      added.push(node);
    }
    const seeds = [...this.running, ...added].map((node) => `${node.id}@${node.peerAddress}`).join(',');
    for (const node of added) {
      node.start({
        SHOAL_CLUSTER_NAME: this.name,
        SHOAL_SEEDS: seeds,
        ...(this.#options.resp && { SHOAL_RESP_ADDR: `127.0.0.1:${node.ports.resp}` }),
        ...this.#options.env,
        ...this.#options.nodeEnv?.(this.nodes.indexOf(node), this.nodes),
        ...env,
      });
    }
    await Promise.all(added.map((node) => (ready ? node.waitReady() : node.waitListening())));
    return added;
  }

  async add(options?: { env?: Env; ready?: boolean }): Promise<TestNode> {
    return (await this.grow(1, options))[0];
  }

  /** Waits until each of `nodes` is ready and sees them all alive. */
  async waitReady(nodes: readonly TestNode[] = this.running): Promise<void> {
    await Promise.all(nodes.map((node) => node.waitReady()));
    await eventually(async () => {
      for (const node of nodes) {
        const answer = await node.management('/cluster/members');
        const members: { ID: string; phase: string }[] = answer.json.members;
        if (!nodes.every(({ id }) => members.some((member) => member.ID === id && member.phase === 'alive'))) {
          throw new Error(`${node.id} does not see every node alive: ${answer.text}\n${node.output.slice(-4000)}`);
        }
      }
    });
  }

  /** Kills every node. Safe to repeat. */
  async stop(): Promise<void> {
    await Promise.all(this.running.map((node) => node.kill()));
    for (const node of this.nodes) node.ports.release();
  }
}

export async function startCluster(options: ClusterOptions = {}): Promise<Cluster> {
  const cluster = new Cluster(options);
  try {
    await cluster.grow(options.size ?? 3, { ready: options.ready });
    if (options.ready !== false) await cluster.waitReady();
    return cluster;
  } catch (error) {
    await cluster.stop();
    throw error;
  }
}

/** A cluster for the length of one function. */
export async function withCluster<T>(options: ClusterOptions, use: (cluster: Cluster) => Promise<T>): Promise<T> {
  const cluster = await startCluster(options);
  try {
    return await use(cluster);
  } finally {
    await cluster.stop();
  }
}
