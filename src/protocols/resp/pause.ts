// A client sends INCR to node A, which is stopped. It gives up, closes, and sends it to B. A wakes, and finds the
// INCR in its socket. A Redis command names no deadline, so the only sign that it was given up is the close behind it.
// After a pause, a connection therefore starts nothing until it has read what piled up.
import type { Socket } from 'node:net';
import { isHeldBack, SMALL_READ_BYTES } from '../../net/intake.js';

/** Few clients or balancers give a node up sooner. */
const PAUSE_MS = 1000;
/** The connections that are accepted this soon after a pause may have been made, and closed, during it. */
const BACKLOG_MS = 1000;
const LOOK_MS = 10;
/** The close may wait in the client's kernel behind the last bytes, which come only once there is room for them. */
const QUIET_LOOKS = 5;
/** A client that sends on and on is still there. */
const LOOKS_MAX = 50;

/** Notices that this process has stood still. */
export class PauseWatch {
  private awakeAtMs = performance.now();
  private backlogMs = 0;

  constructor(
    private readonly sweepMs: number,
    private readonly onPause: () => void,
  ) {}

  get hasJustWoken(): boolean {
    return this.backlogMs > 0;
  }

  /** Sockets may be served before timers are, so this comes before anything that a pause would make wrong. */
  look(): void {
    const nowMs = performance.now();
    const gapMs = nowMs - this.awakeAtMs;
    this.awakeAtMs = nowMs;
    if (gapMs < this.sweepMs + PAUSE_MS) return;
    this.backlogMs = BACKLOG_MS;
    this.onPause();
  }

  sweep(): void {
    this.backlogMs = Math.max(0, this.backlogMs - this.sweepMs);
    this.look();
  }
}

/** Waits until what piled up in `socket` has been read, and says whether its client has left. Gives what cancels that. */
export function awaitBacklog(socket: Socket, lacksRoom: () => boolean, done: (hasLeft: boolean) => void): () => void {
  let { bytesRead } = socket;
  let [looks, quietLooks] = [0, 0];
  const timer = setInterval(() => {
    const isQuiet = socket.bytesRead - bytesRead < SMALL_READ_BYTES && !lacksRoom() && !isHeldBack(socket);
    const hasLeft = socket.readableEnded || socket.destroyed;
    bytesRead = socket.bytesRead;
    quietLooks = isQuiet ? quietLooks + 1 : 0;
    if (!hasLeft && quietLooks < QUIET_LOOKS && ++looks < LOOKS_MAX) return;
    clearInterval(timer);
    done(hasLeft);
  }, LOOK_MS).unref();
  return () => clearInterval(timer);
}
