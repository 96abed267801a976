// The paced, mixed load. It goes through every running node, the faulty one too, where a stale read is likeliest.
import { createHash, randomBytes } from 'node:crypto';
import type { Answer, RequestOptions, TestNode } from '../support/cluster.js';
import type { WriteRecord } from '../support/history.js';
import type { Chance } from './chance.js';
import { RollingHistory } from './rolling-history.js';

const TICK_MS = 20;
const REQUESTS_PER_TICK = 4;
const OPEN_PER_NODE_MAX = 32;
const TIMEOUT_MS = 20_000;
const HOT_GROUPS = 10;
const HOT_KEYS_PER_GROUP = 30;
/** Several times what fits in the cluster. */
const BULK_KEYS = 20_000;
const ARTIFACTS_REMEMBERED = 1000;
const NOISE = randomBytes(8 << 20);

export class Tally {
  /** Of key-value requests that a node without a fault answered. */
  readonly latenciesMs: number[] = [];
  readonly errors: string[] = [];
  errorsAtFault = 0;
  requests = 0;
  reads = 0;
  hits = 0;
  downloads = 0;
  artifactHits = 0;
}

const hashOf = (body: Buffer): string => createHash('sha256').update(body).digest('hex');
const artifactPath = (hash: string): string => `/v8/artifacts/${hash}?slug=soak`;
const bodyOf = (name: string, bytes: number): Buffer => Buffer.alloc(bytes, `${name} ${bytes};`);

export class Traffic {
  readonly history = new RollingHistory();
  tally = new Tally();
  faulty: TestNode | undefined;
  readonly #open = new Map<TestNode, number>();
  readonly #hashes: string[] = [];
  #serial = 0;
  #timer: NodeJS.Timeout | undefined;
  /** Shares in a thousand. */
  readonly #mix: [number, (node: TestNode) => Promise<void>][] = [
    [480, (node) => this.#read(node, this.#hotKey())],
    [140, (node) => this.#read(node, this.#bulkKey())],
    [90, (node) => this.#write(node, this.#hotKey(), this.chance.size(32, 2000))],
    [40, (node) => this.#write(node, this.#hotKey(), 100, this.chance.size(100, 10_000))],
    [20, (node) => this.#write(node, this.#hotKey())],
    [170, (node) => this.#write(node, this.#bulkKey(), this.chance.size(8000, 200_000))],
    [29, (node) => this.#increment(node)],
    [1, (node) => this.#purge(node)],
    [10, (node) => this.#upload(node)],
    [20, (node) => this.#download(node)],
  ];

  constructor(
    readonly nodes: readonly TestNode[],
    readonly chance: Chance,
    readonly fail: (problem: string) => void,
  ) {}

  start(): void {
    const steps = this.#mix.flatMap(([share, step]) => Array.from({ length: share }, () => step));
    this.#timer = setInterval(() => {
      for (let count = 0; count < REQUESTS_PER_TICK; count++) {
        const node = this.chance.pick(this.nodes);
        const step = this.chance.pick(steps);
        if (node.running && (this.#open.get(node) ?? 0) < OPEN_PER_NODE_MAX) void step(node);
      }
    }, TICK_MS);
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  takeTally(): Tally {
    const { tally } = this;
    this.tally = new Tally();
    return tally;
  }

  #hotKey(): string {
    return `hot-${this.chance.below(HOT_GROUPS)}-${this.chance.below(HOT_KEYS_PER_GROUP)}`;
  }

  #bulkKey(): string {
    return `bulk-${this.chance.below(BULK_KEYS)}`;
  }

  async #read(node: TestNode, key: string): Promise<void> {
    const startedAt = performance.now();
    const answer = await this.#send(node, `/v1/cache/${key}`, { method: 'GET' });
    if (!answer) return;
    this.tally.reads++;
    if (answer.status === 404) return;
    this.tally.hits++;
    const [value] = answer.body.toString('latin1', 0, 32).split(' ');
    this.history.reads.push({ key, value, startedAt, endedAt: performance.now() });
    if (!answer.body.equals(bodyOf(value, answer.body.length))) this.fail(`damaged value: ${key} through ${node.id}`);
  }

  /** Without `bytes` it deletes. */
  async #write(node: TestNode, key: string, bytes?: number, ttlMs?: number): Promise<void> {
    const value = bytes ? `v${this.#serial++}` : undefined;
    const record: WriteRecord = { key, value, ttlMs, startedAt: performance.now(), ackedAt: Infinity };
    this.history.writes.push(record);
    const options = value && bytes ? { method: 'PUT', body: bodyOf(value, bytes) } : { method: 'DELETE' };
    const path = `/v1/cache/${key}${ttlMs ? `?ttl=${ttlMs}ms` : ''}`;
    if (await this.#send(node, path, options)) record.ackedAt = performance.now();
  }

  async #increment(node: TestNode): Promise<void> {
    await this.#send(node, `/v1/incr/count-${this.chance.below(20)}?ttl=30s`, { method: 'POST' });
  }

  async #purge(node: TestNode): Promise<void> {
    const prefix = `hot-${this.chance.below(HOT_GROUPS)}-`;
    const startedAt = performance.now();
    if (!(await this.#send(node, '/v1/purge', { method: 'POST', json: { prefix } }))) return;
    this.history.purges.push({ prefix, startedAt, ackedAt: performance.now() });
  }

  async #upload(node: TestNode): Promise<void> {
    const body = Buffer.concat([
      Buffer.from(`${this.#serial++}`),
      NOISE.subarray(-this.chance.size(100, NOISE.length)),
    ]);
    const hash = hashOf(body);
    // Remembered even if the upload fails: half of one must never be served.
    await this.#send(node, artifactPath(hash), { method: 'PUT', body });
    if (this.#hashes.push(hash) > ARTIFACTS_REMEMBERED) this.#hashes.shift();
  }

  async #download(node: TestNode): Promise<void> {
    if (this.#hashes.length === 0) return;
    const hash = this.chance.pick(this.#hashes);
    const answer = await this.#send(node, artifactPath(hash), { method: 'GET' });
    if (!answer) return;
    this.tally.downloads++;
    if (answer.status === 404) return;
    this.tally.artifactHits++;
    if (hashOf(answer.body) !== hash) this.fail(`damaged artifact: ${hash} through ${node.id}`);
  }

  async #send(node: TestNode, path: string, options: RequestOptions): Promise<Answer | undefined> {
    const wasFaulty = node === this.faulty;
    const startedAt = performance.now();
    this.#open.set(node, (this.#open.get(node) ?? 0) + 1);
    const answer = await node.request(path, { ...options, timeoutMs: TIMEOUT_MS }).catch(String);
    this.#open.set(node, (this.#open.get(node) ?? 0) - 1);
    const isFaulty = wasFaulty || node === this.faulty;
    this.tally.requests++;
    if (!isFaulty && path.startsWith('/v1/')) this.tally.latenciesMs.push(performance.now() - startedAt);
    if (typeof answer !== 'string' && (answer.status < 300 || (answer.status === 404 && options.method === 'GET'))) {
      return answer;
    }
    const cause = typeof answer === 'string' ? answer : `${answer.status} ${answer.text.slice(0, 160).trim()}`;
    if (isFaulty) this.tally.errorsAtFault++;
    else this.tally.errors.push(`${options.method} ${path.split(/[/?]/, 3).join('/')}: ${cause}`);
    return undefined;
  }
}
