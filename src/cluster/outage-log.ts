import type { Log } from '../base/log.js';
import type { Runtime } from '../base/runtime.js';

/** A link that comes and goes must not fill the log. What holds after this time is still written. */
const LINE_GAP_MS = 5000;
/** Seeds that start a little later than this node are no news. */
const SEED_PATIENCE_MS = 10_000;
const ALL_ANSWER = 'all members answer';

/** Tells the operator whom this node does not reach, each time that changes. */
export class OutageLog {
  private said = lineOf(ALL_ANSWER, []);
  private saidAtMs = -Infinity;
  private seekingSinceMs: number | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly log: Log,
  ) {}

  whileMember(silentIds: string[], hasMajority: boolean): void {
    this.seekingSinceMs = undefined;
    if (!hasMajority) this.say('warn', 'cut off from the majority', silentIds);
    else if (silentIds.length > 0) this.say('warn', 'some members do not answer', silentIds);
    else this.say('info', ALL_ANSWER, silentIds);
  }

  whileForming(silentSeeds: string[]): void {
    this.seekingSinceMs ??= this.runtime.nowMs();
    if (silentSeeds.length === 0 || this.runtime.nowMs() - this.seekingSinceMs < SEED_PATIENCE_MS) return;
    this.say('warn', 'waiting for seeds', silentSeeds);
  }

  private say(level: keyof Log, message: string, silent: string[]): void {
    const line = lineOf(message, silent);
    if (line === this.said || this.runtime.nowMs() - this.saidAtMs < LINE_GAP_MS) return;
    this.said = line;
    this.saidAtMs = this.runtime.nowMs();
    this.log[level]({ silent }, message);
  }
}

function lineOf(message: string, silent: string[]): string {
  return `${message} ${silent.toSorted()}`;
}
