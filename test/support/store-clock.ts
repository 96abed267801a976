import { hashId } from '../../src/base/ids.js';
import type { Runtime } from '../../src/base/runtime.js';
import type { ValueStore } from '../../src/store/types.js';

/** A runtime whose time moves only when a test says so. */
export class StoreClock implements Runtime {
  readonly timers = new Set<{ atMs: number; action: () => void }>();
  readonly turns: (() => void)[] = [];

  /** Setting it moves time without running timers, as when they are late. */
  timeMs = 0;

  nowMs = () => this.timeMs;
  wallUs = () => this.timeMs * 1000;
  random = () => 0.5;
  soon = (action: () => void) => void this.turns.push(action);

  after(delayMs: number, action: () => void) {
    const timer = { atMs: this.timeMs + delayMs, action };
    this.timers.add(timer);
    return () => void this.timers.delete(timer);
  }

  runTurns() {
    while (this.turns.length > 0) this.turns.shift()?.();
  }

  advance(ms: number) {
    const endMs = this.timeMs + ms;
    for (;;) {
      this.runTurns();
      const [timer] = [...this.timers].sort((a, b) => a.atMs - b.atMs);
      if (!timer || timer.atMs > endMs) break;
      this.timers.delete(timer);
      this.timeMs = Math.max(this.timeMs, timer.atMs);
      timer.action();
    }
    this.timeMs = endMs;
  }
}

/** Counts a use of a value, as a read does. */
export function use({ cursor }: ValueStore, id: string): void {
  if (cursor.seek(id, hashId(id), 0) && cursor.live) cursor.touch();
}
