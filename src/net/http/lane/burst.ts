export interface Advancing {
  isInBurst: boolean;
  advance(nowMs: number): void;
}

/**
 * Runs the work that one turn brings, back to back at its end. A write that has to wake its reader costs more than
 * one that does not, and replies that leave in a burst find their clients, or the proxy before them, awake.
 */
export class Burst {
  private waiting: Advancing[] = [];

  add(connection: Advancing): void {
    if (connection.isInBurst) return;
    connection.isInBurst = true;
    if (this.waiting.push(connection) === 1) setImmediate(this.run);
  }

  private readonly run = (): void => {
    const { waiting } = this;
    const nowMs = performance.now();
    this.waiting = [];
    for (const connection of waiting) {
      connection.isInBurst = false;
      connection.advance(nowMs);
    }
  };
}
