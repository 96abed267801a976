/**
 * Runs the work that one turn brings, back to back at its end. A write that has to wake its reader costs more than
 * one that does not, and replies that leave in a burst find their clients, or the proxy before them, awake.
 */
export class Burst {
  private waiting: (() => void)[] = [];

  add(work: () => void): void {
    if (this.waiting.push(work) === 1) setImmediate(this.run);
  }

  private readonly run = (): void => {
    const { waiting } = this;
    this.waiting = [];
    for (const work of waiting) work();
  };
}
