// What a run prints, and its verdict.
import { availableParallelism, cpus } from 'node:os';
import type { Tally } from './calls.js';
import { checkEvictions } from './counter.js';
import { JUDGED_MINUTES_MIN, type Minute, quantile, trendsOf, WARM_UP_MINUTES } from './levels.js';
import { FAULT_NAMES, type Findings, type Total, Totals, VERBS, WAYS } from './totals.js';
import type { Usage } from './usage.js';

export const MEMORY_MIB = 256;
const RESIDENT_MIB_MAX = 1.25 * MEMORY_MIB;
/** Of all nodes together. An operator could not follow more. Bursts and restarts may add as many again. */
const LOG_LINES_PER_MINUTE_MAX = 300;
const KINDS_MAX = 1000;
const LISTED_MAX = 12;
const SHOWN_OF_A_KIND = 8;

const percent = (part: number, whole: number): string => (whole ? `${Math.round((100 * part) / whole)}%` : '-');
const HEADINGS = 'minute,RSS MiB,fds,requests,p50 ms,p99 ms,errors,at fault,hits,near hits,art. hits,log lines'.split(
  ',',
);
const row = (cells: readonly unknown[]): string => cells.map((cell) => String(cell).padStart(11)).join('');

class Counts {
  readonly #counts = new Map<string, number>();

  /** Gives how often it has come. */
  add(text: string): number {
    const kind = this.#counts.has(text) || this.#counts.size < KINDS_MAX ? text : 'others';
    const count = (this.#counts.get(kind) ?? 0) + 1;
    this.#counts.set(kind, count);
    return count;
  }

  print(title: string): void {
    console.log(`\n${title}:${this.#counts.size === 0 ? ' none' : ''}`);
    const sorted = [...this.#counts].sort((a, b) => b[1] - a[1]);
    for (const [text, count] of sorted.slice(0, LISTED_MAX)) console.log(`${row([count])}  ${text}`);
  }
}

export class Report implements Findings {
  readonly totals = new Totals();
  /** Of the present minute. */
  readonly events: string[] = [];
  readonly usages: Usage[] = [];
  readonly #minutes: Minute[] = [];
  readonly #messages = new Counts();
  readonly #problems = new Counts();
  /** By process id. */
  readonly #cpuSeconds = new Map<number, number>();
  #problemCount = 0;
  #logLines = { calm: 0, busy: 0 };
  #peakMiB = 0;

  fail(problem: string): void {
    this.#problemCount++;
    if (this.#problems.add(problem.split(':')[0]) <= SHOWN_OF_A_KIND) console.log(`PROBLEM ${problem}`);
  }

  noteProcess(pid: number, peakMiB: number, cpuSeconds: number): void {
    this.#peakMiB = Math.max(this.#peakMiB, peakMiB);
    if (cpuSeconds > 0) this.#cpuSeconds.set(pid, cpuSeconds);
  }

  /** It is 'busy' in a burst or a restart. */
  addLogLine(line: string, time: 'calm' | 'busy'): void {
    this.#logLines[time]++;
    try {
      const { level, msg } = JSON.parse(line);
      this.#messages.add(`${level}: ${msg}`);
      if (level === 'error' || level === 'fatal') this.fail(`error in a log: ${line}`);
    } catch {
      this.fail(`log line that is not JSON: ${line}`);
    }
  }

  endMinute(tally: Tally): void {
    const usages = this.usages.splice(0);
    const resident = usages.map((usage) => usage.residentMiB);
    const descriptors = usages.map((usage) => usage.descriptors);
    const minute = {
      residentMiB: quantile(resident, 0.5),
      descriptors: quantile(descriptors, 0.5),
      p50Ms: quantile(tally.latenciesMs, 0.5),
      p99Ms: quantile(tally.latenciesMs, 0.99),
      logLines: this.#logLines.calm,
    };
    const lines = Math.max(this.#logLines.calm, this.#logLines.busy);
    if (lines > LOG_LINES_PER_MINUTE_MAX) this.fail(`flood in the logs: ${lines} lines in a minute`);
    this.#logLines = { calm: 0, busy: 0 };
    this.totals.add('requests', tally.requests);
    this.totals.add('errors at fault', tally.errorsAtFault);
    this.totals.add('near hits', tally.nearHits);
    this.totals.add('artifact hits', tally.artifactHits);
    for (const error of tally.errors) this.fail(`error through a node without a fault: ${error}`);
    if (this.#minutes.push(minute) === 1) console.log(`${row(HEADINGS)}  events`);
    const cells = [
      this.#minutes.length,
      minute.residentMiB.toFixed(0),
      minute.descriptors,
      tally.requests,
      minute.p50Ms.toFixed(1),
      minute.p99Ms.toFixed(1),
      tally.errors.length,
      tally.errorsAtFault,
      percent(tally.hits, tally.reads),
      percent(tally.nearHits, tally.reads),
      percent(tally.artifactHits, tally.downloads),
      minute.logLines,
    ];
    console.log(`${row(cells)}  ${this.events.splice(0).join(', ')}`);
  }

  /** Gives true if the run has passed. */
  summarize(): boolean {
    this.#compareThirds();
    this.#printTotals();
    checkEvictions(this);
    const { missing } = this.totals;
    if (missing.length > 0) this.fail(`something never happened, perhaps for lack of time: ${missing.join(', ')}`);
    if (this.#peakMiB === 0) this.fail('no memory was measured');
    if (this.#peakMiB > RESIDENT_MIB_MAX) this.fail(`over the budget: more than ${RESIDENT_MIB_MAX} MiB resident`);
    this.#messages.print('Most frequent log messages');
    this.#problems.print('Problems');
    return this.#problemCount === 0;
  }

  #printTotals(): void {
    const of = (name: Total): string => this.totals.of(name).toLocaleString('en-US');
    const { user, system } = process.cpuUsage();
    const cpuSeconds = [...this.#cpuSeconds.values()].reduce((sum, each) => sum + each, (user + system) / 1e6);
    console.log(`\nChecked or acknowledged:\n${row(VERBS)}`);
    for (const way of WAYS) console.log(`${row(VERBS.map((verb) => of(`${way} ${verb}`)))}  ${way}`);
    const lines = {
      Requests: `${of('requests')}, of which ${of('errors at fault')} failed at a faulty node or in a restart`,
      'Near caches': `${of('near hits')} hits; ${of('near copies replaced')} copies were read just before and after a change`,
      Counters: `${of('counters checked')} checked and ${of('counters evicted')} evicted; ${of('increments unknown')} increments of unknown outcome`,
      Artifacts: `${of('artifact hits')} checked`,
      Purges: of('purges'),
      Faults: FAULT_NAMES.map((name) => `${of(name)} ${name}`).join(', '),
      Bursts: `${of('HTTP bursts')} by HTTP and ${of('Redis bursts')} by Redis; ${of('burst items')} items served`,
      'Warm restarts': `${of('warm restarts')}; ${of('values restored')} of ${of('values saved')} sampled values came back`,
      'The first node': `evicted ${of('evictions')} entries, and ${of('expiries')} expired`,
      'Peak memory': `${this.#peakMiB.toFixed(0)} MiB, or ${(this.#peakMiB / MEMORY_MIB).toFixed(2)} times the setting`,
      Processor: `${(cpuSeconds / process.uptime()).toFixed(2)} cores of ${availableParallelism()}; ${cpus()[0]?.model}, Node.js ${process.versions.node}`,
    };
    console.log();
    for (const [title, text] of Object.entries(lines)) console.log(`${`${title}:`.padEnd(16)}${text}`);
  }

  #compareThirds(): void {
    const trends = trendsOf(this.#minutes);
    if (trends.length === 0) {
      console.log(`\nGrowth is not judged: that takes ${WARM_UP_MINUTES + JUDGED_MINUTES_MIN} minutes.`);
      return;
    }
    console.log(`\nMedians of each third, after ${WARM_UP_MINUTES} minutes of warm-up:`);
    console.log(row(['first', 'middle', 'last']));
    for (const { name, thirds, keepsGrowing } of trends) {
      console.log(`${row(thirds.map((value) => value.toFixed(1)))}  ${name}`);
      if (keepsGrowing) this.fail(`${name} keeps growing`);
    }
  }
}
