// Clients of a real cluster that record all they do for the checker.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { type Answer, eventually, type RequestOptions, type TestNode } from './cluster.js';
import { History, type WriteRecord } from './history.js';

const CLIENTS_PER_NODE = 2;
/** Leaves processor time for the nodes on a small machine. */
const THINK_MS = 5;

export interface Tally {
  hits: number;
  misses: number;
  writes: number;
  errors: string[];
  slowestMs: number;
}

export class Load {
  readonly history = new History();
  readonly keys: string[];
  readonly #tallies = new Map<TestNode, Tally>();
  readonly #clients = new Map<TestNode, { stopped: boolean; ended: Promise<unknown> }>();

  /** Few keys, so that each is replaced often and an old value would be seen. */
  constructor(readonly options: { keyCount: number; deleteShare?: number }) {
    this.keys = Array.from({ length: options.keyCount }, (_, index) => `load-${index}`);
  }

  /** The sums over the requests that went through `nodes`. */
  tally(nodes: readonly TestNode[] = [...this.#tallies.keys()]): Tally {
    const each = nodes.map((node) => this.#tallyOf(node));
    const sum = (name: 'hits' | 'misses' | 'writes'): number => each.reduce((total, one) => total + one[name], 0);
    return {
      hits: sum('hits'),
      misses: sum('misses'),
      writes: sum('writes'),
      errors: each.flatMap(({ errors }) => errors),
      slowestMs: Math.max(...each.map(({ slowestMs }) => slowestMs)),
    };
  }

  /** Gives every key a value. */
  async fill(node: TestNode): Promise<void> {
    expect(await Promise.all(this.keys.map((key) => this.put(node, key)))).not.toContain(false);
  }

  start(nodes: readonly TestNode[]): void {
    for (const node of nodes) {
      const clients = { stopped: false, ended: Promise.resolve<unknown>(undefined) };
      const run = async (): Promise<void> => {
        while (!clients.stopped) await sleep((await this.#step(node)) ? THINK_MS : 10 * THINK_MS);
      };
      clients.ended = Promise.all(Array.from({ length: CLIENTS_PER_NODE }, run));
      this.#clients.set(node, clients);
    }
  }

  async stop(nodes: readonly TestNode[] = [...this.#clients.keys()]): Promise<void> {
    const stopping = nodes.flatMap((node) => this.#clients.get(node) ?? []);
    for (const clients of stopping) clients.stopped = true;
    await Promise.all(stopping.map(({ ended }) => ended));
  }

  /** Waits until each of `nodes` has served more hits and more writes. */
  async served(nodes: readonly TestNode[], hits = 60): Promise<void> {
    const before = nodes.map((node) => this.tally([node]));
    await eventually(() => {
      for (const [index, node] of nodes.entries()) {
        const now = this.#tallyOf(node);
        const context = `${node.id}, whose last error was ${now.errors.at(-1)}\n${node.output.slice(-3000)}`;
        expect(now.hits - before[index].hits, context).toBeGreaterThanOrEqual(hits);
        expect(now.writes - before[index].writes, context).toBeGreaterThanOrEqual(hits / 4);
      }
    });
  }

  put(node: TestNode, key: string): Promise<boolean> {
    return this.#write(node, key, `value-${this.history.writes.length}`);
  }

  /** The value, undefined for a miss, or false for an error. */
  async get(node: TestNode, key: string): Promise<string | undefined | false> {
    const startedAt = performance.now();
    const answer = await this.#send(node, key, { method: 'GET' }, [200, 404]);
    if (!answer) return false;
    const value = answer.status === 200 ? answer.text : undefined;
    this.history.reads.push({ key, value, startedAt, endedAt: performance.now() });
    this.#tallyOf(node)[value === undefined ? 'misses' : 'hits']++;
    return value;
  }

  async #step(node: TestNode): Promise<boolean> {
    const key = this.keys[Math.floor(Math.random() * this.keys.length)];
    if (Math.random() < 0.7) return (await this.get(node, key)) !== false;
    return Math.random() < (this.options.deleteShare ?? 0) ? this.#write(node, key, undefined) : this.put(node, key);
  }

  async #write(node: TestNode, key: string, value: string | undefined): Promise<boolean> {
    const record: WriteRecord = { key, value, startedAt: performance.now(), ackedAt: Infinity };
    this.history.writes.push(record);
    if (!(await this.#send(node, key, { method: value ? 'PUT' : 'DELETE', body: value }, [200]))) return false;
    record.ackedAt = performance.now();
    this.#tallyOf(node).writes++;
    return true;
  }

  async #send(node: TestNode, key: string, options: RequestOptions, good: number[]): Promise<Answer | undefined> {
    const tally = this.#tallyOf(node);
    const startedAt = performance.now();
    const answer = await node.request(`/v1/cache/${key}`, options).catch(String);
    tally.slowestMs = Math.max(tally.slowestMs, performance.now() - startedAt);
    if (typeof answer !== 'string' && good.includes(answer.status)) return answer;
    const cause = typeof answer === 'string' ? answer : `${answer.status} ${answer.text}`;
    tally.errors.push(`${options.method} ${key} through ${node.id}: ${cause}`);
    return undefined;
  }

  #tallyOf(node: TestNode): Tally {
    const tally = this.#tallies.get(node) ?? { hits: 0, misses: 0, writes: 0, errors: [], slowestMs: 0 };
    this.#tallies.set(node, tally);
    return tally;
  }
}
