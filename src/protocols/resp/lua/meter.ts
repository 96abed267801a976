import { Failure } from '../reply.js';
import { AbortScript } from './abort.js';
import { TIME_MS_MAX } from './limits.js';

/** The work between two looks at the clock. A step is one turn of a loop, and takes a few nanoseconds. */
export const LAP_STEPS = 10_000;
const BYTES_PER_STEP = 16;
/** A longer lap was probably held up by something other than the script. */
const STALL_MS = 2;

const TOO_SLOW = new Failure(`ERR Script ran for more than ${TIME_MS_MAX} ms and was stopped`);

export interface Clocks {
  wallMs(): number;
  cpuMs(): number;
}

export const SYSTEM_CLOCKS: Clocks = {
  wallMs: () => performance.now(),
  cpuMs() {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1000;
  },
};

/**
 * Times a run, and does not blame it for a busy machine.
 *
 * A process that is paused or descheduled uses no CPU time, so that must be up too. A garbage collection does use it,
 * so a stall counts only in part: the first for 2 ms, the second for 4, and so on. It takes five to stop a script,
 * which still ends one whose every command is slow.
 */
export class Meter {
  readonly #clocks: Clocks;
  #steps = 0;
  #lapStartMs = 0;
  #countedMs = 0;
  #stallMs = STALL_MS;
  #cpuDeadlineMs: number | undefined;

  constructor(clocks: Clocks) {
    this.#clocks = clocks;
  }

  start(): void {
    this.#steps = 0;
    this.#lapStartMs = this.#clocks.wallMs();
    this.#countedMs = 0;
    this.#stallMs = STALL_MS;
    this.#cpuDeadlineMs = undefined;
  }

  /** Counts work done in JavaScript. Lua's own loops count themselves. */
  spend(steps: number): void {
    this.#steps += steps;
    if (this.#steps >= LAP_STEPS) this.lap();
  }

  spendBytes(bytes: number): void {
    this.spend(Math.ceil(bytes / BYTES_PER_STEP));
  }

  /** Throws if the time is up. */
  lap(): void {
    const nowMs = this.#clocks.wallMs();
    const lapMs = nowMs - this.#lapStartMs;
    this.#steps = 0;
    this.#lapStartMs = nowMs;
    this.#countedMs += Math.min(lapMs, this.#stallMs);
    if (lapMs > this.#stallMs) this.#stallMs *= 2;
    // Reading CPU time is a system call, which short scripts are spared.
    if (this.#countedMs < STALL_MS) return;
    this.#cpuDeadlineMs ??= this.#clocks.cpuMs() + TIME_MS_MAX - this.#countedMs;
    if (this.#countedMs > TIME_MS_MAX && this.#clocks.cpuMs() > this.#cpuDeadlineMs) throw new AbortScript(TOO_SLOW);
  }
}
