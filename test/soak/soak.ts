// One run: the load, the faults and the watch on the nodes, side by side.
import { appendFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { systemRuntime, within } from '../../src/base/runtime.js';
import { eventually, type TestNode } from '../support/cluster.js';
import type { Links } from '../support/links.js';
import type { TestProcess } from '../support/processes.js';
import { BURSTS, type Burst, runBurst } from './bursts.js';
import { Chance } from './chance.js';
import { FAULTS } from './faults.js';
import type { Report } from './report.js';
import { checkRestart } from './restart.js';
import { FAULT_NAMES, type FaultName } from './totals.js';
import { Traffic } from './traffic.js';
import { cpuSecondsOf, memoryMiBOf, usageOf } from './usage.js';

const WATCH_MS = 2000;
const WATCHES_PER_MINUTE = 60_000 / WATCH_MS;
const EXIT_WAIT_MS = 90_000;
const EXIT_WATCH_MS = 50;
/** A restart hides a leak, so one comes in the warm-up, and the other when the time is up. */
const FIRST_RESTART_MS_MAX = 120_000;
const FILL = { perLook: 10, looksMax: 50 };
const AFTER_LAST_RESTART_MS = 5000;

export interface Plan {
  minutes: number;
  seed: number;
  faultSeconds: number;
  /** Gets the logs of all nodes. */
  logPath: string;
}

export class Soak {
  readonly #traffic: Traffic;
  readonly #chance: Chance;
  readonly #endedOnPurpose = new WeakSet<TestProcess>();

  /** The first of `nodes` is spared all faults, but for restarts of the whole cluster. */
  constructor(
    readonly plan: Plan,
    readonly nodes: readonly TestNode[],
    readonly links: Links,
    readonly report: Report,
    readonly ending: AbortController,
  ) {
    this.#traffic = new Traffic(nodes, new Chance(`load ${plan.seed}`), report);
    this.#chance = new Chance(`faults ${plan.seed}`);
  }

  async run(): Promise<void> {
    await this.#fillUp();
    await this.#traffic.start();
    await Promise.race([this.#direct(), this.#watch()]).catch((error) => {
      this.report.fail(this.ending.signal.aborted ? 'the run was interrupted' : `the run could not go on: ${error}`);
    });
    this.ending.abort();
    this.#traffic.stop();
    for (const node of this.nodes) this.#look(node);
    this.#endMinute();
  }

  /** So that even the first faults and bursts meet nodes that evict. */
  async #fillUp(): Promise<void> {
    for (let look = 0; look < FILL.looksMax && (await this.#removals()).evicted === 0; look++) {
      for (let count = 0; count < FILL.perLook && !this.ending.signal.aborted; count++) await this.#traffic.fill();
    }
  }

  #sleepUntil(time: number): Promise<void> {
    return sleep(Math.max(0, time - performance.now()), undefined, { signal: this.ending.signal });
  }

  async #watch(): Promise<never> {
    const startedAt = performance.now();
    for (let count = 1; ; count++) {
      await this.#sleepUntil(startedAt + count * WATCH_MS);
      for (const node of this.nodes) {
        this.#look(node);
        if (!this.#endedOnPurpose.has(node.process)) this.#requireRunning(node);
      }
      if (!this.#traffic.calls.has('restart')) this.report.usages.push(usageOf(this.nodes[0]));
      if (count % WATCHES_PER_MINUTE === 0) this.#endMinute();
    }
  }

  #requireRunning(node: TestNode): void {
    if (!node.running) throw new Error(`${node.id} ended by itself with ${JSON.stringify(node.process.exit)}`);
  }

  #look(node: TestNode): void {
    const lines = node.process.stderr.split('\n');
    node.process.stderr = lines.pop() as string;
    const [{ calls }, since] = [this.#traffic, performance.now() - WATCH_MS];
    const time = calls.has('burst', since) || calls.has('restart', since) ? 'busy' : 'calm';
    for (const line of lines) this.report.addLogLine(line, time);
    if (lines.length > 0) appendFileSync(this.plan.logPath, lines.map((line) => `${node.id} ${line}\n`).join(''));
    if (node.running) this.report.noteProcess(node.pid, memoryMiBOf(node, 'VmHWM'), cpuSecondsOf(node));
  }

  #endMinute(): void {
    this.#traffic.values.check();
    this.report.endMinute(this.#traffic.calls.takeTally());
  }

  /** Each period has a fault, and a burst once that has healed. A period that takes too long delays the next. */
  async #direct(): Promise<void> {
    const [runMs, periodMs] = [this.plan.minutes * 60_000, this.plan.faultSeconds * 1000];
    const startedAt = performance.now();
    const endAt = startedAt + runMs;
    const nextFault = this.#chance.deck(FAULT_NAMES);
    const nextBursts = BURSTS.map((bursts) => this.#chance.deck(bursts));
    let restartAt = startedAt + Math.min(runMs / 2, FIRST_RESTART_MS_MAX);
    for (let period = 0; ; period++) {
      const dueAt = Math.min(endAt, startedAt + (period + 1 / 6) * periodMs);
      if (Math.max(dueAt, performance.now()) > restartAt) {
        await this.#sleepUntil(restartAt);
        await this.#restart();
        restartAt = Infinity;
      }
      await this.#sleepUntil(dueAt);
      if (performance.now() >= endAt || dueAt === endAt) break;
      await this.#fault(nextFault(), (0.02 + this.#chance.fraction() / 3) * Math.min(periodMs, 60_000));
      await this.#burst(nextBursts[period % nextBursts.length]());
    }
    await this.#restart();
    await this.#sleepUntil(performance.now() + AFTER_LAST_RESTART_MS);
    this.#traffic.stop();
    await this.#traffic.counters.settleAll();
  }

  async #fault(name: FaultName, holdMs: number): Promise<void> {
    const { report } = this;
    const node = this.#chance.pick(this.nodes.slice(1));
    report.events.push(`${name} ${node.id} ${(holdMs / 1000).toFixed(0)}s`);
    await this.#traffic.calls.during(node, async () => {
      const afterwards = await FAULTS[name]({
        node,
        links: this.links,
        findings: report,
        hold: (leastMs = 0) => this.#sleepUntil(performance.now() + Math.max(holdMs, leastMs)),
        end: (how) => this.#end(node, how),
      });
      await this.#waitHealed();
      await afterwards?.();
    });
    report.totals.add(name);
  }

  async #burst(burst: Burst): Promise<void> {
    const [node, witness] = [this.#chance.pick(this.nodes), this.#chance.pick(this.nodes)];
    const seconds = await this.#traffic.calls.during('burst', () => runBurst(burst, node, witness, this.report));
    this.report.events.push(`burst of ${burst.protocol} ${burst.name} ${node.id} ${seconds.toFixed(0)}s`);
  }

  /** The load goes on throughout, so that the last writes race with the snapshots. */
  async #restart(): Promise<void> {
    const { nodes, report } = this;
    const { values, callers, calls } = this.#traffic;
    // The node's counts are about to start again.
    const { evicted, expired } = await this.#removals();
    report.totals.add('evictions', evicted);
    report.totals.add('expiries', expired);
    await checkRestart(values, callers, report, async () => {
      const startedAt = performance.now();
      await calls.during('restart', async () => {
        await Promise.all(nodes.map((node) => this.#end(node, 'terminate')));
        for (const node of nodes) node.start();
        await this.#waitHealed();
      });
      report.events.push(`warm restart ${((performance.now() - startedAt) / 1000).toFixed(0)}s`);
    });
  }

  /** Of the first node. */
  async #removals(): Promise<{ evicted: number; expired: number }> {
    const { nodes } = (await this.nodes[0].management('/cluster/stats')).json;
    return nodes.find(({ id }: { id: string }) => id === this.nodes[0].id).removals;
  }

  async #end(node: TestNode, how: 'kill' | 'terminate'): Promise<void> {
    this.#requireRunning(node);
    this.#endedOnPurpose.add(node.process);
    this.#look(node);
    // The peak of a hand-over or a snapshot is gone with the process.
    const watcher = setInterval(() => this.#look(node), EXIT_WATCH_MS);
    const exit = await within(systemRuntime, EXIT_WAIT_MS, node[how]());
    clearInterval(watcher);
    if (exit === 'waiting') throw new Error(`${node.id} still runs ${EXIT_WAIT_MS} ms after the signal`);
    this.#look(node);
    if (how === 'terminate' && exit.code !== 0) this.report.fail(`bad exit: ${node.id}, ${JSON.stringify(exit)}`);
  }

  async #waitHealed(): Promise<void> {
    await eventually(async () => {
      await sleep(500);
      const answer = await this.nodes[0].management('/cluster/members');
      const alive = answer.json.members.filter(({ phase }: { phase: string }) => phase === 'alive');
      if (alive.length !== this.nodes.length) throw new Error(`the cluster did not heal: ${answer.text}`);
    });
    await Promise.all(this.nodes.map((node) => node.waitReady()));
    await this.#traffic.waitRecovered();
  }
}
