// A client sends INCR to node A, which is stopped. It gives up, closes, and sends it to B. A wakes, and finds the
// INCR in its socket. A Redis command names no deadline, so the only sign that it was given up is the close behind it.
// After a pause, a connection therefore starts nothing until it has read what piled up.
import type { Socket } from 'node:net';
import { isHeldBack, SMALL_READ_BYTES } from '../../net/intake.js';

/** Few clients or balancers give a node up sooner. */
const PAUSE_MS = 1000;
/** libuv accepts one connection in each turn. After this many turns with none, all that came during a pause are in. */
const EMPTY_TURNS = 2;
/** Ends that count on a node to which new connections never stop coming. */
const BACKLOG_MS_MAX = 1000;
const LOOK_MS = 10;
/** The close may wait in the client's kernel behind the last bytes, which come only once there is room for them. */
const QUIET_LOOKS = 5;
/** A client that sends on and on is still there. */
const LOOKS_MAX = 50;

/** Notices that this process has stood still. */
export class PauseWatch {
  private awakeAtMs = performance.now();
  private wokeAtMs = -Infinity;
  private turnsLeft = 0;

  constructor(
    private readonly sweepMs: number,
    private readonly onPause: () => void,
  ) {}

  /** Whether a connection that is accepted now may have been made, and closed, during a pause. */
  get isInBacklog(): boolean {
    return this.turnsLeft > 0;
  }

  onAccepted(): void {
    this.look();
    if (this.isInBacklog && this.awakeAtMs - this.wokeAtMs < BACKLOG_MS_MAX) this.turnsLeft = EMPTY_TURNS + 1;
  }

  /** Sockets may be served before timers are, so this comes before anything that a pause would make wrong. */
  look(): void {
    const nowMs = performance.now();
    const gapMs = nowMs - this.awakeAtMs;
    this.awakeAtMs = nowMs;
    if (gapMs < this.sweepMs + PAUSE_MS) return;
    this.wokeAtMs = nowMs;
    if (!this.isInBacklog) setImmediate(this.countTurn);
    this.turnsLeft = EMPTY_TURNS + 1;
    this.onPause();
  }

  private readonly countTurn = (): void => {
    if (--this.turnsLeft > 0) setImmediate(this.countTurn);
  };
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
