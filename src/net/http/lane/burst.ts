export interface Advancing {
  isInBurst: boolean;
  takeRequests(): void;
  sendReplies(nowMs: number): void;
}

/**
 * Runs the work that one turn brings at its end: first all requests, then all replies. Code that runs back to back
 * stays in the processor's caches, which every system call in between would disturb. Replies that leave together
 * find their clients, or the proxy before them, awake.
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
    this.waiting = [];
    for (const connection of waiting) connection.takeRequests();
    const nowMs = performance.now();
    for (const connection of waiting) {
      connection.isInBurst = false;
      connection.sendReplies(nowMs);
    }
  };
}
