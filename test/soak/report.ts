// What a run prints, and its verdict.
import { JUDGED_MINUTES_MIN, type Minute, quantile, trendsOf, WARM_UP_MINUTES } from './levels.js';
import type { Tally } from './traffic.js';

export const MEMORY_MIB = 256;
const RESIDENT_MIB_MAX = 1.25 * MEMORY_MIB;
/** Of all nodes together. An operator could not follow more. */
const LOG_LINES_PER_MINUTE_MAX = 300;
const KINDS_MAX = 1000;
const LISTED_MAX = 12;

export type Usage = Pick<Minute, 'residentMiB' | 'descriptors'>;

const percent = (part: number, whole: number): string => (whole ? `${Math.round((100 * part) / whole)}%` : '-');
const HEADINGS = 'minute,RSS MiB,fds,requests,p50 ms,p99 ms,errors,at fault,hits,art. hits,log lines'.split(',');
const row = (cells: readonly unknown[]): string => cells.map((cell) => String(cell).padStart(10)).join('');

class Counts {
  readonly #counts = new Map<string, number>();

  add(text: string): void {
    const kind = this.#counts.has(text) || this.#counts.size < KINDS_MAX ? text : 'others';
    this.#counts.set(kind, (this.#counts.get(kind) ?? 0) + 1);
  }

  print(title: string): void {
    console.log(`\n${title}:${this.#counts.size === 0 ? ' none' : ''}`);
    const sorted = [...this.#counts].sort((a, b) => b[1] - a[1]);
    for (const [text, count] of sorted.slice(0, LISTED_MAX)) console.log(`${row([count])}  ${text}`);
  }
}

export class Report {
  readonly faults: string[] = [];
  readonly usages: Usage[] = [];
  readonly #minutes: Minute[] = [];
  readonly #messages = new Counts();
  readonly #problems = new Counts();
  #problemCount = 0;
  #logLines = 0;
  #requests = 0;
  #hits = 0;
  #artifactHits = 0;
  #peakMiB = 0;

  fail(problem: string): void {
    if (this.#problemCount++ < LISTED_MAX) console.log(`PROBLEM ${problem}`);
    this.#problems.add(problem.split(':')[0]);
  }

  notePeak(residentMiB: number): void {
    this.#peakMiB = Math.max(this.#peakMiB, residentMiB);
  }

  addLogLine(line: string): void {
    this.#logLines++;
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
      logLines: this.#logLines,
    };
    if (this.#logLines > LOG_LINES_PER_MINUTE_MAX) this.fail(`flood in the logs: ${this.#logLines} lines in a minute`);
    this.#logLines = 0;
    this.#requests += tally.requests;
    this.#hits += tally.hits;
    this.#artifactHits += tally.artifactHits;
    for (const error of tally.errors) this.fail(`error through a node without a fault: ${error}`);
    if (this.#minutes.push(minute) === 1) console.log(`${row(HEADINGS)}  fault`);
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
      percent(tally.artifactHits, tally.downloads),
      minute.logLines,
    ];
    console.log(`${row(cells)}  ${this.faults.splice(0).join(', ')}`);
  }

  /** Gives true if the run has passed. */
  summarize(): boolean {
    this.#compareThirds();
    if (this.#hits === 0 || this.#artifactHits === 0) this.fail('no hits to check');
    if (this.#peakMiB > RESIDENT_MIB_MAX) this.fail(`over the budget: more than ${RESIDENT_MIB_MAX} MiB resident`);
    console.log(`\nThe highest resident memory of any node was ${this.#peakMiB.toFixed(0)} MiB.`);
    console.log(
      `Made ${this.#requests} requests, and checked ${this.#hits} values and ${this.#artifactHits} artifacts.`,
    );
    this.#messages.print('Most frequent log messages');
    this.#problems.print('Problems');
    return this.#problemCount === 0;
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
