// Clients that use every kind of operation on a cluster that must give no error and lose nothing.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { type Answer, eventually, type RequestOptions, type TestNode } from './cluster.js';
import { artifactOf } from './contents.js';
import { History, type WriteRecord } from './history.js';

const CLIENTS_PER_NODE = 2;
/** Leaves processor time for the nodes on a small machine. */
const THINK_MS = 20;
const BATCH_SIZE = 10;
const SHORT_TTL_MS = 200;
const LONG_TTL_MS = 3_600_000;
/** For deadlines that are rounded on their way between nodes. */
const TTL_SLACK = 1.05;
/** An upload in every round would fill the nodes, and eviction would pass for loss. */
const UPLOAD_SHARE = 0.25;

const named = (prefix: string, count: number): string[] => Array.from({ length: count }, (_, at) => `${prefix}-${at}`);
const anyBelow = (count: number): number => Math.floor(Math.random() * count);
const anyOf = <T>(list: readonly T[]): T => list[anyBelow(list.length)];
const someOf = (keys: readonly string[]): string[] => [
  ...new Set(Array.from({ length: BATCH_SIZE }, () => anyOf(keys))),
];

// Few keys, so that each is replaced often and an old value would be seen.
const LASTING = named('lasting', 40);
/** Only these are deleted, purged or left to expire, so only these may miss. */
const FLEETING = named('fleeting', 40);
const TAGS = named('tag', 4);
const COUNTERS = named('counter', 4);

type Extras = Pick<WriteRecord, 'ttlMs' | 'tags'>;
type Step = (node: TestNode) => Promise<void>;

interface Clients {
  isStopped: boolean;
  /** How often a client has been through all the steps. */
  rounds: number;
  ended?: Promise<unknown>;
}

export class MixedLoad {
  readonly #history = new History();
  readonly #faults: string[] = [];
  readonly #clients = new Map<TestNode, Clients>();
  /** Written once and never again, so that no later write hides a loss. */
  readonly #singles: string[] = [];
  readonly #counts = new Map(COUNTERS.map((key): [string, number[]] => [key, []]));
  readonly #artifacts: number[] = [];
  #serial = 0;
  #uploads = 0;

  readonly #steps: Step[] = [
    (node) => this.#put(node, anyOf(LASTING), {}),
    (node) => this.#put(node, anyOf(FLEETING), { ttlMs: SHORT_TTL_MS }),
    (node) => this.#get(node, anyOf(LASTING)),
    (node) => this.#put(node, anyOf(FLEETING), { tags: [anyOf(TAGS)] }),
    (node) => this.#batchPut(node, someOf(LASTING), { ttlMs: LONG_TTL_MS, tags: ['never-purged'] }),
    (node) => this.#batchPut(node, someOf(FLEETING), anyOf([{ ttlMs: SHORT_TTL_MS }, { tags: [anyOf(TAGS)] }])),
    (node) => this.#delete(node, anyOf(FLEETING)),
    (node) => this.#get(node, anyOf(FLEETING)),
    (node) => this.#batchDelete(node, someOf(FLEETING).slice(0, 3)),
    (node) => this.#purge(node, anyOf([{ tag: anyOf(TAGS) }, { prefix: anyOf(FLEETING) }])),
    (node) => this.#batchGet(node, [...someOf(LASTING), ...FLEETING]),
    (node) => this.#putSingles(node),
    (node) => this.#batchGet(node, someOf(this.#singles)),
    (node) => this.#increment(node, anyOf(COUNTERS)),
    async (node) => (Math.random() < UPLOAD_SHARE ? this.#upload(node) : undefined),
    (node) => this.#download(node, anyOf(this.#artifacts)),
  ];

  /** Stores what the clients expect to find. */
  async fill(node: TestNode): Promise<void> {
    await this.#batchPut(node, LASTING, {});
    await this.#putSingles(node);
    await this.#upload(node);
  }

  start(node: TestNode): void {
    const clients: Clients = { isStopped: false, rounds: 0 };
    const run = async (): Promise<void> => {
      for (; !clients.isStopped; clients.rounds++) {
        for (const step of this.#steps) {
          await step(node).catch((error) => this.#faults.push(`through ${node.id}: ${error}`));
          await sleep(THINK_MS);
        }
      }
    };
    clients.ended = Promise.all(Array.from({ length: CLIENTS_PER_NODE }, run));
    this.#clients.set(node, clients);
  }

  /** Ends once their requests are answered. */
  async stop(nodes: readonly TestNode[] = [...this.#clients.keys()]): Promise<void> {
    const stopping = nodes.flatMap((node) => this.#clients.get(node) ?? []);
    for (const clients of stopping) clients.isStopped = true;
    await Promise.all(stopping.map(({ ended }) => ended));
  }

  /** Waits until every step has been taken `rounds` more times through each node that has clients. */
  async served(rounds: number): Promise<void> {
    const active = [...this.#clients.values()].filter(({ isStopped }) => !isStopped);
    const goals = active.map((clients) => clients.rounds + rounds);
    await eventually(() => this.#faults.length > 0 || active.every((clients, at) => clients.rounds >= goals[at]));
  }

  /** No error, no miss of a key that must be there, and no stale value so far. */
  expectFlawless(stage: string): void {
    expect(this.#faults.slice(0, 5), `${this.#faults.length} faults, ${stage}`).toEqual([]);
    expect(this.#history.violations(TTL_SLACK).slice(0, 3), stage).toEqual([]);
  }

  /** Reads all that was stored, once the clients have stopped. `expectFlawless` then judges the values. */
  async readAll(node: TestNode): Promise<void> {
    const keys = [...LASTING, ...FLEETING, ...this.#singles];
    for (let at = 0; at < keys.length; at += 500) await this.#batchGet(node, keys.slice(at, at + 500));
    await this.downloadAll(node);
    for (const [key, results] of this.#counts) {
      // An increment that was lost repeats a number, and one that was made twice skips one.
      const sorted = results.toSorted((a, b) => a - b);
      expect(sorted, key).toEqual(results.map((_, at) => at + 1));
      expect((await this.#send(node, `/v1/cache/${key}`)).text, key).toBe(String(results.length));
    }
  }

  async downloadAll(node: TestNode): Promise<void> {
    for (const index of this.#artifacts) await this.#download(node, index);
  }

  async #send(node: TestNode, path: string, options: RequestOptions = {}, mayMiss = false): Promise<Answer> {
    const answer = await node.request(path, options);
    if (answer.status < 300 || (mayMiss && answer.status === 404)) return answer;
    throw new Error(`${options.method ?? ''} ${path}: ${answer.status} ${answer.text}`);
  }

  async #batch(node: TestNode, verb: string, json: object, flag: string): Promise<void> {
    const { results } = (await this.#send(node, `/v1/cache/batch/${verb}`, { json })).json;
    const failed = results.find((result: Record<string, unknown>) => result[flag] !== true);
    if (failed) throw new Error(`batch ${verb}: ${JSON.stringify(failed)}`);
  }

  /** Without `extras` the writes are deletes. */
  async #record(
    keys: string[],
    extras: Extras | undefined,
    send: (writes: WriteRecord[]) => Promise<unknown>,
  ): Promise<void> {
    const startedAt = performance.now();
    const writes = keys.map((key): WriteRecord => {
      const value = extras && `value-${this.#serial++}`;
      return { key, value, ...extras, startedAt, ackedAt: Infinity };
    });
    this.#history.writes.push(...writes);
    await send(writes);
    for (const write of writes) write.ackedAt = performance.now();
  }

  #put(node: TestNode, key: string, extras: Extras): Promise<void> {
    const path = `/v1/cache/${key}${extras.ttlMs ? `?ttl=${extras.ttlMs}ms` : ''}`;
    const headers = { 'x-cache-tags': extras.tags?.join() };
    return this.#record([key], extras, ([{ value }]) =>
      this.#send(node, path, { method: 'PUT', headers, body: value }),
    );
  }

  #batchPut(node: TestNode, keys: string[], extras: Extras): Promise<void> {
    return this.#record(keys, extras, (writes) => {
      const items = writes.map(({ key, value, ttlMs, tags }) => ({ key, value, ttl_ms: ttlMs, tags }));
      return this.#batch(node, 'put', { items }, 'stored');
    });
  }

  async #putSingles(node: TestNode): Promise<void> {
    const keys = named(`single-${this.#serial++}`, BATCH_SIZE);
    await this.#put(node, keys[0], {});
    await this.#batchPut(node, keys.slice(1), {});
    this.#singles.push(...keys);
  }

  #delete(node: TestNode, key: string): Promise<void> {
    return this.#record([key], undefined, () => this.#send(node, `/v1/cache/${key}`, { method: 'DELETE' }));
  }

  #batchDelete(node: TestNode, keys: string[]): Promise<void> {
    return this.#record(keys, undefined, () => this.#batch(node, 'delete', { keys }, 'deleted'));
  }

  async #purge(node: TestNode, what: { tag?: string; prefix?: string }): Promise<void> {
    const startedAt = performance.now();
    await this.#send(node, '/v1/purge', { json: what });
    this.#history.purges.push({ ...what, startedAt, ackedAt: performance.now() });
  }

  #noteRead(key: string, value: string | undefined, startedAt: number): void {
    if (value === undefined && !FLEETING.includes(key)) throw new Error(`${key} is lost`);
    this.#history.reads.push({ key, value, startedAt, endedAt: performance.now() });
  }

  async #get(node: TestNode, key: string): Promise<void> {
    const startedAt = performance.now();
    const { status, text } = await this.#send(node, `/v1/cache/${key}`, {}, true);
    this.#noteRead(key, status === 200 ? text : undefined, startedAt);
  }

  async #batchGet(node: TestNode, keys: string[]): Promise<void> {
    const startedAt = performance.now();
    const { results } = (await this.#send(node, '/v1/cache/batch/get', { json: { keys } })).json;
    for (const [at, key] of keys.entries()) {
      this.#noteRead(key, results[at].found ? atob(results[at].value) : undefined, startedAt);
    }
  }

  async #increment(node: TestNode, key: string): Promise<void> {
    const { value } = (await this.#send(node, `/v1/incr/${key}`, { method: 'POST' })).json;
    this.#counts.get(key)?.push(value);
  }

  async #upload(node: TestNode): Promise<void> {
    const index = this.#uploads++;
    const { path, body } = artifactOf(index);
    await this.#send(node, path, { method: 'PUT', body });
    this.#artifacts.push(index);
  }

  async #download(node: TestNode, index: number): Promise<void> {
    const { path, body } = artifactOf(index);
    if (!(await this.#send(node, path)).body.equals(body)) throw new Error(`artifact ${index} is damaged`);
  }
}
