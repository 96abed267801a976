import { Limiter, type Permit } from '../../base/limiter.js';
import type { Runtime } from '../../base/runtime.js';
import type { Reader } from '../intake.js';

const WAIT_MS_MAX = 30_000;
const LOOK_MS = 10;

/**
 * Memory for large TLS records whose requests are not yet admitted. Nobody is refused here: a record that has waited
 * too long goes on to admission, which can answer it. A reader whose body has been admitted never waits, or this could
 * happen: A is admitted for a large body; B fills this room and waits for A's memory; A's next record waits for B.
 */
export class RecordRoom {
  private readonly limiter: Limiter;
  /** What lets each waiter go. */
  private readonly waiters = new Map<Reader, () => void>();
  private isLooking = false;

  constructor(
    private readonly runtime: Runtime,
    capacity: number,
  ) {
    this.limiter = new Limiter(runtime, { capacity, waitersMax: Infinity, waitMsMax: WAIT_MS_MAX });
  }

  tryTake(bytes: number, reader: Reader): Permit | undefined {
    if (reader.roomBytes() > 0) this.limiter.forceTake(bytes);
    else if (!this.limiter.tryTake(bytes)) return undefined;
    return this.limiter.permit(bytes);
  }

  /** Calls `done` once, and never before it returns. Gives a function that cancels the wait. */
  wait(bytes: number, reader: Reader, group: string, done: (permit: Permit) => void): () => void {
    const { limiter, waiters } = this;
    let isOver = false;
    let permit: Permit | undefined;
    const admit = (isTaken: boolean): void => {
      waiters.delete(reader);
      if (!isTaken) limiter.forceTake(bytes);
      const taken = limiter.permit(bytes, group);
      permit = taken;
      queueMicrotask(() => {
        if (!isOver) done(taken);
      });
    };
    waiters.set(reader, () => {
      leave();
      admit(false);
    });
    const leave = limiter.wait(bytes, group, (refusal) => admit(!refusal));
    this.planLook();
    return () => {
      isOver = true;
      waiters.delete(reader);
      leave();
      permit?.release();
    };
  }

  /** A waiting reader may be admitted meanwhile, and does not tell. So the waiters are polled. */
  private planLook(): void {
    if (this.isLooking || this.waiters.size === 0) return;
    this.isLooking = true;
    this.runtime.after(LOOK_MS, () => {
      this.isLooking = false;
      for (const [reader, letGo] of this.waiters) if (reader.roomBytes() > 0) letGo();
      this.planLook();
    });
  }
}
