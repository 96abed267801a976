import type { Socket } from 'node:net';
import { BODY_PROGRESS_BYTES, PACE_MS, type Timeouts } from '../../net/timeouts.js';

/** How long one client has kept the node waiting. Each check adds `awakeMs`, the time since the last sweep. */
export class Patience {
  private strangerMs = 0;
  private stalledMs = 0;
  private bytesSinceStall = 0;
  private unreadMs = 0;
  private sentBytes = 0;

  constructor(private readonly timeouts: Timeouts) {}

  /** The client took no reply between the last two sweeps. */
  get isNotReading(): boolean {
    return this.unreadMs > 0;
  }

  onBytes(length: number): void {
    this.bytesSinceStall += length;
  }

  onCommand(): void {
    this.stalledMs = 0;
  }

  isLateToSignIn(isStranger: boolean, awakeMs: number): boolean {
    this.strangerMs = isStranger ? this.strangerMs + awakeMs : 0;
    return this.strangerMs >= this.timeouts.headersMs;
  }

  isLateToSend(isAwaited: boolean, awakeMs: number): boolean {
    if (!isAwaited || this.bytesSinceStall >= BODY_PROGRESS_BYTES) this.stalledMs = this.bytesSinceStall = 0;
    else this.stalledMs += awakeMs;
    return this.stalledMs >= this.timeouts.bodyStallMs;
  }

  /** The commands behind an unread reply keep their memory, so there is less time while others wait for some. */
  isLateToRead({ writableLength, bytesWritten }: Socket, othersWait: boolean, awakeMs: number): boolean {
    const { idleMs } = this.timeouts;
    this.unreadMs = writableLength > 0 && bytesWritten === this.sentBytes ? this.unreadMs + awakeMs : 0;
    this.sentBytes = writableLength > 0 ? bytesWritten : -1;
    return this.unreadMs >= (othersWait ? Math.min(PACE_MS, idleMs) : idleMs);
  }
}
