// The paced, mixed load. It goes through every running node, the faulty one too, where a stale read is likeliest.
import { eventually, type TestNode } from '../support/cluster.js';
import { Artifacts } from './artifacts.js';
import { type Caller, httpCaller, ioredisCaller, type NearCaller, nearCaller, nodeRedisCaller } from './callers.js';
import { Calls } from './calls.js';
import type { Chance } from './chance.js';
import { Counters, LIVE_COUNTERS } from './counters.js';
import type { Findings } from './totals.js';
import { Values } from './values.js';

const TICK_MS = 20;
const STEPS_PER_TICK = 2;
const NEAR_CLIENTS = 2;
/** Outlasts the longest bar of a client. */
const NEAR_WAIT_MS = 40_000;
const RACERS = 3;
const HOT_GROUPS = 10;
const HOT_KEYS_PER_GROUP = 30;
/** Several times what fits in the cluster. */
const BULK_KEYS = 20_000;
const BULK_BYTES = { min: 8000, max: 200_000 };

type Step = (caller: Caller) => Promise<unknown> | undefined;

export class Traffic {
  readonly calls = new Calls();
  readonly values: Values;
  readonly counters: Counters;
  readonly #artifacts: Artifacts;
  readonly #http: Caller[];
  readonly #near: NearCaller[];
  readonly #ways: Caller[][];
  #timer: NodeJS.Timeout | undefined;
  /** Shares in a thousand. */
  readonly #mix: [number, Step][] = [
    [401, (caller) => this.values.read(caller, this.#hotKey())],
    [140, (caller) => this.values.read(caller, this.#bulkKey())],
    [140, (caller) => this.#change(caller, this.chance.size(32, 2000))],
    [30, (caller) => this.#change(caller, 100, this.chance.size(100, 10_000))],
    [20, (caller) => this.#change(caller)],
    [180, (caller) => this.#unlessBurst(() => this.#writeBulk(caller))],
    [58, () => this.#increment()],
    [1, (caller) => this.#purge(caller)],
    [10, () => this.#unlessBurst(() => this.#byHttp((caller) => this.#artifacts.upload(caller)))],
    [20, () => this.#byHttp((caller) => this.#artifacts.download(caller))],
  ];

  constructor(
    nodes: readonly TestNode[],
    private readonly chance: Chance,
    private readonly findings: Findings,
  ) {
    this.#http = nodes.map(httpCaller);
    this.#near = Array.from({ length: NEAR_CLIENTS }, () => nearCaller(nodes));
    this.#ways = [this.#http, nodes.map(ioredisCaller), nodes.map(nodeRedisCaller), this.#near];
    this.values = new Values(this.calls, findings);
    this.counters = new Counters(this.#http[0], this.calls, findings);
    this.#artifacts = new Artifacts(chance, this.calls, findings);
  }

  get callers(): Caller[] {
    return this.#ways.flat();
  }

  /** One large write through each node. */
  async fill(): Promise<void> {
    await Promise.all(this.#http.map((caller) => this.#writeBulk(caller, BULK_BYTES.max)));
  }

  async start(): Promise<void> {
    await this.#waitConnected();
    const steps = this.#mix.flatMap(([share, step]) => Array.from({ length: share }, () => step));
    this.#timer = setInterval(() => {
      for (let count = 0; count < STEPS_PER_TICK; count++) {
        const [caller, step] = [this.#anyCaller(), this.chance.pick(steps)];
        if (this.calls.mayUse(caller)) void step(caller);
      }
      // This keeps the near caches filled, and their grants alive.
      void this.#readNear(this.#hotKey());
    }, TICK_MS);
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  /** Waits until every Redis client is connected, and every near cache answers. */
  async waitRecovered(): Promise<void> {
    await this.#waitConnected();
    const before = this.#near.map((caller) => caller.nearHits());
    const areBack = (): boolean => this.#near.every((caller, at) => caller.nearHits() > before[at]);
    await eventually(areBack, NEAR_WAIT_MS).catch(() => this.findings.fail('a near cache did not come back'));
  }

  #waitConnected(): Promise<void> {
    return eventually(() => {
      const absent = this.callers.find((caller) => !caller.isConnected());
      if (absent) throw new Error(`${absent.way} does not connect to ${absent.node?.id}`);
    });
  }

  #anyCaller(): Caller {
    return this.chance.pick(this.chance.pick(this.#ways));
  }

  #hotGroup(): string {
    return `hot-${this.chance.below(HOT_GROUPS)}-`;
  }

  #hotKey(group = this.#hotGroup()): string {
    return `${group}${this.chance.below(HOT_KEYS_PER_GROUP)}`;
  }

  #bulkKey(): string {
    return `bulk-${this.chance.below(BULK_KEYS)}`;
  }

  #writeBulk(caller: Caller, bytes = this.chance.size(BULK_BYTES.min, BULK_BYTES.max)): Promise<boolean> {
    return this.values.write(caller, this.#bulkKey(), bytes);
  }

  #byHttp(step: Step): ReturnType<Step> {
    const caller = this.chance.pick(this.#http);
    return this.calls.mayUse(caller) ? step(caller) : undefined;
  }

  /** Large writes wait during a burst, whose values they would evict before it has read them. */
  #unlessBurst(write: () => ReturnType<Step>): ReturnType<Step> {
    return this.calls.has('burst') ? undefined : write();
  }

  /** Gives how many near caches answered. */
  async #readNear(key: string): Promise<number> {
    const readers = this.#near.filter((caller) => this.calls.mayUse(caller));
    const outcomes = await Promise.all(readers.map((caller) => this.values.read(caller, key)));
    return outcomes.filter((outcome) => outcome === 'near').length;
  }

  /** A near cache is likeliest to be stale just after a change of a key that it was serving. */
  async #aroundNearReads(key: string, change: () => Promise<boolean>): Promise<void> {
    const holders = this.#readNear(key);
    if (!(await change())) return;
    void this.#readNear(key);
    this.findings.totals.add('near copies replaced', await holders);
  }

  #change(caller: Caller, bytes?: number, ttlMs?: number): Promise<void> {
    const key = this.#hotKey();
    return this.#aroundNearReads(key, () => this.values.write(caller, key, bytes, ttlMs));
  }

  #purge(caller: Caller): Promise<void> {
    const group = this.#hotGroup();
    return this.#aroundNearReads(this.#hotKey(group), () => this.values.purge(caller, group));
  }

  #increment(): Promise<void> {
    const racers = Array.from({ length: RACERS }, () => this.#anyCaller());
    const usable = racers.filter((caller) => this.calls.mayUse(caller));
    return this.counters.increment(this.chance.below(LIVE_COUNTERS), usable);
  }
}
