import { HttpError } from './errors.js';

const WAITING_MAX = 10_000;
const SWEEP_MS = 250;

/** A share of the memory for transfers. */
export interface Turn {
  /** The client is to move next. If others wait and it has not within `limitMs`, the turn ends and `cut` is called. */
  awaitClient(limitMs: number, cut: () => void): void;
  /** The node is to move next, and may take its time. */
  resume(): void;
  /** Safe to repeat. */
  end(): void;
}

interface Waiter {
  bytes: number;
  admit(turn: Turn): void;
}

/**
 * Shares out memory among transfers. Whoever holds a turn must not wait for a second one from the same `Turns`.
 * The oldest and the newest waiter go in alternation, so that none starves and none sits behind a crowd of stalled ones.
 */
export class Turns {
  private takenBytes = 0;
  private readonly waiters: Waiter[] = [];
  /** Stays chosen until it fits, or small transfers would pass a large one for ever. */
  private chosen: Waiter | undefined;
  private choosesNewest = false;
  private readonly clients = new Map<Turn, { leftMs: number; cut: () => void }>();
  private sweeper: NodeJS.Timeout | undefined;

  constructor(readonly capacityBytes: number) {}

  /** A transfer that needs more than there is runs alone. */
  take(bytes: number): Promise<Turn> {
    if (this.waiters.length >= WAITING_MAX) {
      return Promise.reject(new HttpError(503, 'UNAVAILABLE', `${WAITING_MAX} transfers already wait for memory`));
    }
    return new Promise((admit) => {
      this.waiters.push({ bytes: Math.min(bytes, this.capacityBytes), admit });
      this.admitWaiters();
    });
  }

  private admitWaiters(): void {
    for (;;) {
      this.chosen ??= this.choosesNewest ? this.waiters.pop() : this.waiters.shift();
      const { chosen } = this;
      if (chosen === undefined || this.takenBytes + chosen.bytes > this.capacityBytes) break;
      this.chosen = undefined;
      this.choosesNewest = !this.choosesNewest;
      chosen.admit(this.begin(chosen.bytes));
    }
    if (this.chosen !== undefined) {
      // Counting sweeps rather than reading a clock keeps a pause of this process from being held against clients.
      this.sweeper ??= setInterval(() => this.sweep(), SWEEP_MS).unref();
    } else {
      clearInterval(this.sweeper);
      this.sweeper = undefined;
    }
  }

  private begin(bytes: number): Turn {
    this.takenBytes += bytes;
    let hasEnded = false;
    const turn: Turn = {
      awaitClient: (leftMs, cut) => {
        if (!hasEnded) this.clients.set(turn, { leftMs, cut });
      },
      resume: () => void this.clients.delete(turn),
      end: () => {
        if (hasEnded) return;
        hasEnded = true;
        this.clients.delete(turn);
        this.takenBytes -= bytes;
        this.admitWaiters();
      },
    };
    return turn;
  }

  private sweep(): void {
    for (const [turn, client] of this.clients) {
      client.leftMs -= SWEEP_MS;
      if (client.leftMs > 0 || this.chosen === undefined) continue;
      client.cut();
      turn.end();
    }
  }
}
