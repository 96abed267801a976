import type { Limiter, Permit, Refusal } from '../../../base/limiter.js';
import { type Admission, SMALL_BYTES_MAX, VALUE_COPIES } from '../../../net/admission.js';
import { SMALL_READ_BYTES } from '../../../net/intake.js';
import { PACE_BYTES, PACE_MS } from '../../../net/timeouts.js';

const SMALL_ROOM_BYTES = SMALL_BYTES_MAX + SMALL_READ_BYTES;

export interface RoomContext {
  admission: Admission;
  valueBytesMax: number;
  commandBytesMax: number;
  /** Lets one connection at a time hold more than the largest value. */
  oversize: Limiter;
}

export interface RoomOwner {
  readonly tenant: string;
  wake(): void;
  /** It has waited too long for memory, or has kept others waiting. */
  onNoRoom(refusal: Refusal | 'too-slow'): void;
}

/**
 * The memory for what one connection has sent and no command has taken. A command does not say how long it is, so the
 * room grows in steps. Each step is a later limiter than the one before, so no circle of waiting can form.
 */
export class InputRoom {
  private bytes = SMALL_READ_BYTES;
  private small: Permit | undefined;
  private large: Permit[] = [];
  private cancelWait: (() => void) | undefined;
  private bytesSincePace = 0;

  constructor(
    private readonly context: RoomContext,
    private readonly owner: RoomOwner,
  ) {}

  get isWaiting(): boolean {
    return this.cancelWait !== undefined;
  }

  has(bytes: number): boolean {
    return bytes <= this.bytes;
  }

  /** Asks for the next step, and wakes the owner when it has it. `isFinal` says that little more will be needed. */
  grow(bytes: number, isFinal: boolean): void {
    if (this.isWaiting) return;
    const { admission, valueBytesMax, commandBytesMax, oversize } = this.context;
    const { input, largeBodies } = admission;
    if (this.large.length > 1) return;
    if (this.large.length > 0) {
      this.wait(oversize, 1, commandBytesMax + SMALL_ROOM_BYTES, (permit) => {
        largeBodies.forceTake(commandBytesMax);
        this.large.push(permit, largeBodies.permit(commandBytesMax));
      });
    } else if (bytes <= SMALL_ROOM_BYTES) {
      this.wait(input, SMALL_ROOM_BYTES, SMALL_ROOM_BYTES, (permit) => {
        this.small = permit;
      });
    } else {
      const room = Math.min(isFinal ? bytes : valueBytesMax, valueBytesMax) + SMALL_ROOM_BYTES;
      this.wait(largeBodies, isFinal ? VALUE_COPIES * bytes : room, room, (permit) => {
        this.releaseSmall();
        this.large.push(permit);
      });
    }
  }

  /** While others wait for memory, the client must keep sending. */
  onBytes(length: number): void {
    this.bytesSincePace += length;
    if (this.bytesSincePace >= PACE_BYTES) this.awaitClient();
  }

  /** The connection now waits for the node, so the client is not timed. */
  pausePace(): void {
    this.bytesSincePace = PACE_BYTES;
    this.small?.resume();
    for (const permit of this.large) permit.resume();
  }

  resumePace(): void {
    this.onBytes(0);
  }

  /**
   * Commands of `takenBytes` have started, and the connection needs the room no longer. Gives what they must hold
   * until they end, if the work share does not cover them.
   */
  vacate(takenBytes: number): Permit | undefined {
    if (this.bytes === SMALL_READ_BYTES && !this.isWaiting) return undefined;
    const { largeBodies } = this.context.admission;
    const bytes = this.large.length > 0 ? VALUE_COPIES * takenBytes : 0;
    largeBodies.forceTake(bytes);
    this.release();
    return bytes > 0 ? largeBodies.permit(bytes) : undefined;
  }

  release(): void {
    this.cancelWait?.();
    this.cancelWait = undefined;
    this.bytes = SMALL_READ_BYTES;
    this.releaseSmall();
    for (const permit of this.large.splice(0)) permit.release();
  }

  private releaseSmall(): void {
    this.small?.release();
    this.small = undefined;
  }

  private wait(limiter: Limiter, amount: number, room: number, keep: (permit: Permit) => void): void {
    const { owner } = this;
    let isOver = false;
    this.pausePace();
    const cancel = limiter.wait(amount, owner.tenant, (refusal) => {
      isOver = true;
      this.cancelWait = undefined;
      if (refusal) return owner.onNoRoom(refusal);
      this.bytes = room;
      keep(limiter.permit(amount, owner.tenant));
      this.awaitClient();
      owner.wake();
    });
    if (!isOver) this.cancelWait = cancel;
  }

  private awaitClient(): void {
    this.bytesSincePace = 0;
    this.small?.awaitClient(PACE_MS, this.cut);
    for (const permit of this.large) permit.awaitClient(PACE_MS, this.cut);
  }

  private readonly cut = (): void => this.owner.onNoRoom('too-slow');
}
