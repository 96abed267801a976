import { PACE_BYTES, PACE_MS } from '../../net/timeouts.js';

const SWEEP_MS = 500;
/** An upload that the node has kept waiting for this long is taken to be waiting for memory. */
const HELD_UP_MS = 1000;

/** A transfer holds memory, so a client that moves nothing for this long is cut off. Build tools give up at 60 s. */
export const STALL_MS_MAX = 65_000;

const running = new Set<Pace>();
let sweeper: NodeJS.Timeout | undefined;

/**
 * Watches one artifact transfer. A slow client holds memory, so while any upload waits for memory, a client that moves
 * less than `PACE_BYTES` in `PACE_MS` is cut off.
 */
export class Pace {
  private cut: (() => void) | undefined;
  private clientMs = 0;
  private nodeMs = 0;
  private bytes = 0;

  constructor(private readonly direction: 'upload' | 'download') {
    running.add(this);
    sweeper ??= setInterval(Pace.sweep, SWEEP_MS).unref();
  }

  /** The client is to move next. `cut` is called if it is too slow. */
  awaitClient(cut: () => void): void {
    this.cut = cut;
  }

  /** The node is to move next. */
  moved(bytes: number): void {
    this.cut = undefined;
    this.nodeMs = 0;
    this.bytes += bytes;
    if (this.bytes < PACE_BYTES) return;
    this.bytes = 0;
    this.clientMs = 0;
  }

  end(): void {
    running.delete(this);
  }

  private static sweep(): void {
    let isCrowded = false;
    for (const pace of running) {
      if (pace.cut) pace.clientMs += SWEEP_MS;
      else pace.nodeMs += SWEEP_MS;
      isCrowded ||= pace.direction === 'upload' && !pace.cut && pace.nodeMs >= HELD_UP_MS;
    }
    if (isCrowded) for (const pace of running) if (pace.clientMs >= PACE_MS) pace.cut?.();
    if (running.size > 0) return;
    clearInterval(sweeper);
    sweeper = undefined;
  }
}
