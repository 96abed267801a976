import type { Runtime } from '../../src/base/runtime.js';
import type { Agenda } from './agenda.js';
import type { Chance } from './chance.js';

const WALL_START_US = 1_800_000_000_000_000;

/** One run of a program: its own two clocks, and timers that wait while it is paused and end when it dies. */
export class SimProcess implements Runtime {
  alive = true;
  pausedUntil = 0;
  wallSkewMs = 0;
  sleptMs = 0;
  /** Of the monotonic clock against true time. */
  private rate = 1;
  /** When the monotonic clock showed 0, had it always run at this rate. */
  private startedAt: number;

  constructor(
    private readonly agenda: Agenda,
    private readonly chance: Chance,
  ) {
    this.startedAt = agenda.now;
  }

  get isRunning(): boolean {
    return this.alive && this.pausedUntil <= this.agenda.now;
  }

  setRate(rate: number): void {
    this.startedAt = this.agenda.now - this.nowMs() / rate;
    this.rate = rate;
  }

  /** As a laptop does: its monotonic clock stands still meanwhile. */
  suspend(durationMs: number): void {
    if (!this.isRunning) return;
    this.pausedUntil = this.agenda.now + durationMs;
    this.startedAt += durationMs;
    this.sleptMs += durationMs;
  }

  nowMs(): number {
    return (this.agenda.now - this.startedAt) * this.rate;
  }

  wallUs(): number {
    return WALL_START_US + Math.floor(this.agenda.now + this.wallSkewMs) * 1000;
  }

  random(): number {
    return this.chance.next();
  }

  after(delayMs: number, action: () => void): () => void {
    return this.at(this.timeAfter(delayMs), action);
  }

  /** The true time at which a timer that is set now is due. */
  timeAfter(delayMs: number): number {
    return this.agenda.now + Math.max(1, delayMs) / this.rate;
  }

  at(time: number, action: () => void): () => void {
    const appointment = this.agenda.at(time, () => {
      if (this.isRunning) action();
      else this.wake(() => appointment.action && action());
    });
    return () => {
      appointment.action = undefined;
    };
  }

  soon(action: () => void): void {
    this.agenda.after(0.01, () => this.wake(action));
  }

  /** After a pause, what has piled up runs in any order: a late reply may come before the timer that would void it. */
  wake(action: () => void): void {
    if (this.isRunning) action();
    else if (this.alive)
      this.agenda.after(this.pausedUntil - this.agenda.now + this.chance.next(), () => this.wake(action));
  }
}
