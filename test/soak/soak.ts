// One run: the load, the faults and the watch on the nodes, side by side.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually, type TestNode } from '../support/cluster.js';
import type { Links } from '../support/links.js';
import type { TestProcess } from '../support/processes.js';
import { Chance } from './chance.js';
import { FAULTS } from './faults.js';
import type { Report, Usage } from './report.js';
import { Traffic } from './traffic.js';

const WATCH_MS = 2000;
const WATCHES_PER_MINUTE = 60_000 / WATCH_MS;
const EXIT_WAIT_MS = 60_000;

export interface Plan {
  minutes: number;
  seed: number;
  faultSeconds: number;
}

/** 0 for a process that has just ended. */
function memoryMiBOf({ pid }: TestNode, field: 'VmRSS' | 'VmHWM'): number {
  const status = existsSync(`/proc/${pid}`) ? readFileSync(`/proc/${pid}/status`, 'utf8') : '';
  return Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)?.[1] ?? 0) / 1024;
}

function usageOf(node: TestNode): Usage {
  return { residentMiB: memoryMiBOf(node, 'VmRSS'), descriptors: readdirSync(`/proc/${node.pid}/fd`).length };
}

export class Soak {
  readonly #traffic: Traffic;
  readonly #endedOnPurpose = new WeakSet<TestProcess>();

  /** The first of `nodes` is spared all faults. */
  constructor(
    readonly plan: Plan,
    readonly nodes: readonly TestNode[],
    readonly links: Links,
    readonly report: Report,
    readonly ending: AbortController,
  ) {
    this.#traffic = new Traffic(nodes, new Chance(`load ${plan.seed}`), (problem) => report.fail(problem));
  }

  async run(): Promise<void> {
    const giveUp = (error: unknown): void => {
      if (!this.ending.signal.aborted) this.report.fail(`the run could not go on: ${error}`);
      this.ending.abort();
    };
    this.#traffic.start();
    this.#causeFaults().catch(giveUp);
    await this.#watch().catch(giveUp);
    this.ending.abort();
    this.#traffic.stop();
    for (const node of this.nodes) this.#readLog(node);
    if (this.#traffic.tally.requests > 0) this.#endMinute();
    const { nodes } = (await this.nodes[0].management('/cluster/stats')).json;
    const { evicted, expired } = nodes.find(({ id }: { id: string }) => id === this.nodes[0].id).removals;
    console.log(`\n${this.nodes[0].id} evicted ${evicted} entries, and ${expired} expired.`);
  }

  #sleepUntil(time: number): Promise<void> {
    return sleep(Math.max(0, time - performance.now()), undefined, { signal: this.ending.signal });
  }

  async #watch(): Promise<void> {
    const startedAt = performance.now();
    for (let count = 1; count <= Math.ceil(this.plan.minutes * WATCHES_PER_MINUTE); count++) {
      await this.#sleepUntil(startedAt + count * WATCH_MS);
      for (const node of this.nodes) {
        this.#readLog(node);
        if (!this.#endedOnPurpose.has(node.process)) this.#requireRunning(node);
        this.report.notePeak(memoryMiBOf(node, 'VmHWM'));
      }
      this.report.usages.push(usageOf(this.nodes[0]));
      if (count % WATCHES_PER_MINUTE === 0) this.#endMinute();
    }
  }

  #requireRunning(node: TestNode): void {
    if (!node.running) throw new Error(`${node.id} ended by itself with ${JSON.stringify(node.process.exit)}`);
  }

  #readLog(node: TestNode): void {
    const lines = node.process.stderr.split('\n');
    node.process.stderr = lines.pop() as string;
    for (const line of lines) this.report.addLogLine(line);
  }

  #endMinute(): void {
    for (const violation of this.#traffic.history.checkAndForget(performance.now())) {
      this.report.fail(`${violation.kind} read: ${JSON.stringify(violation)}`);
    }
    this.report.endMinute(this.#traffic.takeTally());
  }

  async #causeFaults(): Promise<void> {
    const chance = new Chance(`faults ${this.plan.seed}`);
    const periodMs = this.plan.faultSeconds * 1000;
    const names: string[] = [];
    for (let dueAt = performance.now() + periodMs / 6; ; dueAt += periodMs) {
      await this.#sleepUntil(dueAt);
      // Every kind has its turn before any comes again.
      if (names.length === 0) names.push(...Object.keys(FAULTS));
      const [name] = names.splice(chance.below(names.length), 1);
      const node = chance.pick(this.nodes.slice(1));
      const holdMs = (0.02 + chance.fraction() / 3) * Math.min(periodMs, 60_000);
      this.report.faults.push(`${name} ${node.id} ${(holdMs / 1000).toFixed(0)}s`);
      this.#traffic.faulty = node;
      await FAULTS[name]({
        node,
        links: this.links,
        hold: () => this.#sleepUntil(performance.now() + holdMs),
        end: (how) => this.#end(node, how),
      });
      await this.#waitHealed(node);
      this.#traffic.faulty = undefined;
    }
  }

  async #end(node: TestNode, how: 'kill' | 'terminate'): Promise<void> {
    this.#requireRunning(node);
    this.#endedOnPurpose.add(node.process);
    const exit = await Promise.race([node[how](), sleep(EXIT_WAIT_MS, undefined, { signal: this.ending.signal })]);
    if (!exit) throw new Error(`${node.id} still runs ${EXIT_WAIT_MS} ms after the signal`);
    this.#readLog(node);
    if (how === 'terminate' && exit.code !== 0) this.report.fail(`bad exit: ${node.id}, ${JSON.stringify(exit)}`);
  }

  async #waitHealed(node: TestNode): Promise<void> {
    await eventually(async () => {
      await sleep(500);
      const answer = await this.nodes[0].management('/cluster/members');
      const alive = answer.json.members.filter(({ phase }: { phase: string }) => phase === 'alive');
      if (alive.length !== this.nodes.length) throw new Error(`the cluster did not heal: ${answer.text}`);
    });
    await node.waitReady();
  }
}
