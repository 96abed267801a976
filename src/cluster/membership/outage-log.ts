import type { Log } from '../../base/log.js';
import type { Runtime } from '../../base/runtime.js';
import { majority } from '../view.js';
import { hasSeedMajority, type SeedCount } from './formation.js';

/** A link that comes and goes must not fill the log. What holds after this time is still written. */
const LINE_GAP_MS = 5000;
/** Seeds that start a little later than this node are no news. */
const SEED_PATIENCE_MS = 10_000;
const ALL_ANSWER = 'all members answer';

/** Tells the operator whom this node does not reach, each time that changes. */
export class OutageLog {
  /** Why the node cannot form, and what to do about it. It names no address. */
  advice: string | undefined;
  private said = lineOf(ALL_ANSWER, []);
  private saidAtMs = -Infinity;
  private seekingSinceMs: number | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly log: Log,
  ) {}

  whileMember(silentIds: string[], hasMajority: boolean): void {
    this.seekingSinceMs = undefined;
    this.advice = undefined;
    if (!hasMajority) this.say('warn', 'cut off from the majority', silentIds);
    else if (silentIds.length > 0) this.say('warn', 'some members do not answer', silentIds);
    else this.say('info', ALL_ANSWER, silentIds);
  }

  whileForming(silentSeeds: string[], count: SeedCount): void {
    this.seekingSinceMs ??= this.runtime.nowMs();
    const isWaiting = silentSeeds.length > 0 && this.runtime.nowMs() - this.seekingSinceMs >= SEED_PATIENCE_MS;
    this.advice = isWaiting && !hasSeedMajority(count) ? adviceFor(count) : undefined;
    if (isWaiting) this.say('warn', 'waiting for seeds', silentSeeds);
  }

  private say(level: keyof Log, message: string, silent: string[]): void {
    const line = lineOf(message, silent);
    if (line === this.said || this.runtime.nowMs() - this.saidAtMs < LINE_GAP_MS) return;
    this.said = line;
    this.saidAtMs = this.runtime.nowMs();
    this.log[level]({ silent, advice: this.advice }, message);
  }
}

function lineOf(message: string, silent: string[]): string {
  return `${message} ${silent.toSorted()}`;
}

function adviceFor({ answering, total }: SeedCount): string {
  return (
    `A new cluster needs ${majority(total)} of the ${total} seeds, counting this node, and has ${answering}. Start the others, ` +
    'or let this node reach them. Only if they do not exist, as with a single replica, take them out of SHOAL_SEEDS.'
  );
}
