import { Channel, type ChannelOwner } from './channel.js';
import { type Frame, FrameKind } from './frames.js';
import { failureFrame, type Handlers } from './handlers.js';
import type { PeerLimits } from './limits.js';

/** With this much of its replies unsent, a peer's further requests wait in its own queue. */
const PAUSE_BYTES = 1024 * 1024;
/** A reply no larger than its refusal would be is always sent. */
const SMALL_REPLY_BYTES = 128;

/** Answers the calls that arrive on one accepted connection. */
export class Inbound implements ChannelOwner {
  readonly channel: Channel;
  private running = 0;
  private readonly runningMax: number;

  constructor(
    bulk: boolean,
    private readonly handlers: Handlers,
    private readonly limits: PeerLimits,
    readonly onClose: () => void,
  ) {
    this.channel = new Channel(this, limits);
    this.runningMax = bulk ? limits.bulkHandlersMax : limits.pendingCallsMax;
  }

  wantsFrames(): boolean {
    return this.running < this.runningMax && this.channel.queuedBytes < PAUSE_BYTES;
  }

  onFrame(frame: Frame): void {
    if (frame.kind !== FrameKind.request) {
      this.channel.close(`it sent a frame of kind ${frame.kind}`);
      return;
    }
    this.running++;
    this.handlers.answer(frame, this.respond);
  }

  sweep(nowMs: number, awakeMs: number): void {
    this.channel.sweep(nowMs, awakeMs);
    // Far longer than the dialler waits, because a connection that is held back hears no heartbeats.
    if (this.channel.silentMs >= this.limits.idleMs + this.limits.silenceMs) this.channel.close('it went silent');
  }

  private readonly respond = (reply: Buffer, callId: number): void => {
    const overloaded = reply.length > SMALL_REPLY_BYTES && this.channel.queuedBytes >= this.limits.queuedBytesMax;
    this.channel.send(overloaded ? failureFrame(callId, 'overloaded', 'too many replies are unread') : reply);
    if (this.running-- === this.runningMax) this.channel.deliver();
  };
}
