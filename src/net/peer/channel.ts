import type { Socket } from 'node:net';
import { copyBytes } from '../../base/bytes.js';
import { discardBuffer } from '../../base/garbage.js';
import { readInSteps } from '../intake.js';
import { writeNow } from '../write-now.js';
import { encodeFrame, type Frame, FrameKind, FrameReader } from './frames.js';
import type { PeerLimits } from './limits.js';

/** Up to this size, joining a turn's frames costs less than a vectored write. */
const JOIN_BYTES_MAX = 64 * 1024;
const HEARTBEATS_PER_SILENCE = 3;
const HEARTBEAT = Buffer.from(encodeFrame(FrameKind.heartbeat, 0, null, 1));

/** Every connection may queue this much, so that heartbeats and small calls pass a backlog for other peers. */
const ASSURED_BYTES = 1024 * 1024;

/** The open channels of each node, known by the limits that they share. */
const channelsUnder = new WeakMap<PeerLimits, Set<Channel>>();

export interface ChannelOwner {
  onFrame(frame: Frame): void;
  /** While false, no frames are delivered and the socket is not read. Call `deliver` when it may have changed. */
  wantsFrames(): boolean;
  onClose(cause: string): void;
}

/** Frames over one socket. It queues until the socket is attached, and sends each turn's frames in one write. */
export class Channel {
  /** How long nothing has arrived, not counting pauses of this process. */
  silentMs = 0;
  private socket: Socket | undefined;
  private readonly reader: FrameReader;
  private batch: Buffer[] = [];
  private batchBytes = 0;
  private heartbeatAtMs = 0;
  private hasSent = false;
  private delivering = false;
  private closed = false;
  private readonly siblings: Set<Channel>;

  constructor(
    private readonly owner: ChannelOwner,
    private readonly limits: PeerLimits,
  ) {
    this.reader = new FrameReader(limits.frameBytesMax);
    this.siblings = (channelsUnder.get(limits) ?? new Set()).add(this);
    channelsUnder.set(limits, this.siblings);
  }

  get queuedBytes(): number {
    return this.batchBytes + (this.socket?.writableLength ?? 0);
  }

  /** A stalled peer can take at most half of what is free, so it never shuts out the healthy ones. */
  get isFull(): boolean {
    const { queuedBytes, limits } = this;
    if (queuedBytes >= limits.queuedBytesMax) return true;
    if (queuedBytes < ASSURED_BYTES) return false;
    let freeBytes = limits.allQueuedBytesMax;
    for (const channel of this.siblings) freeBytes -= channel.queuedBytes;
    return queuedBytes >= freeBytes;
  }

  attach(socket: Socket): void {
    if (this.closed || socket.destroyed || socket.readableEnded) {
      socket.destroy();
      this.close('the connection closed');
      return;
    }
    socket.setNoDelay(true);
    // What came with the handshake.
    const early: Buffer | null = socket.read();
    if (early) this.reader.push(early);
    socket.once('close', () => this.close('the connection closed'));
    // A stream's reads would cost a small message more than decoding it does.
    readInSteps(socket, (stepped) => {
      this.listenTo(stepped);
      return { onBytes: (bytes, length) => this.onBytes(bytes, length), roomBytes: () => Infinity };
    });
    this.flush();
    this.deliver();
  }

  private listenTo(socket: Socket): void {
    this.socket = socket;
    socket.on('error', (error) => this.close(error.message));
    socket.on('end', () => this.close('the peer closed the connection'));
    socket.on('close', () => this.close('the connection closed'));
    socket.resume();
  }

  private onBytes(bytes: Buffer, length: number): void {
    const chunk = Buffer.allocUnsafe(length);
    copyBytes(bytes, 0, chunk, 0, length);
    this.silentMs = 0;
    this.reader.push(chunk);
    this.deliver();
  }

  /** Takes the frame over: a large one may be emptied once it has left. */
  send(frame: Buffer): void {
    if (this.closed) return;
    if (this.batch.push(frame) === 1) setImmediate(this.flush);
    this.batchBytes += frame.length;
    this.hasSent = true;
  }

  readonly deliver = (): void => {
    if (this.delivering) return;
    this.delivering = true;
    while (!this.closed) {
      if (!this.owner.wantsFrames()) {
        this.socket?.pause();
        break;
      }
      const frame = this.reader.next();
      if (frame === undefined) {
        if (this.socket?.isPaused()) this.socket.resume();
        break;
      }
      if (frame.kind !== FrameKind.heartbeat) this.owner.onFrame(frame);
    }
    this.delivering = false;
  };

  sweep(nowMs: number, awakeMs: number): void {
    if (this.socket === undefined) return;
    this.silentMs += awakeMs;
    // Any frame does the work of a heartbeat.
    if (this.hasSent || this.queuedBytes > 0)
      this.heartbeatAtMs = nowMs + this.limits.silenceMs / HEARTBEATS_PER_SILENCE;
    this.hasSent = false;
    if (nowMs >= this.heartbeatAtMs) this.send(HEARTBEAT);
  }

  close(cause: string): void {
    if (this.closed) return;
    this.closed = true;
    this.siblings.delete(this);
    this.batch = [];
    this.batchBytes = 0;
    this.socket?.destroy();
    this.owner.onClose(cause);
  }

  private write(socket: Socket, frame: Buffer): void {
    socket.write(frame, (error) => {
      if (!error && !socket.destroyed) discardBuffer(frame);
      this.deliver();
    });
  }

  readonly flush = (): void => {
    const { socket, batch, batchBytes } = this;
    if (socket === undefined || batch.length === 0) return;
    this.batch = [];
    this.batchBytes = 0;
    if (batchBytes <= JOIN_BYTES_MAX) {
      const bytes = batch.length === 1 ? batch[0] : Buffer.concat(batch, batchBytes);
      if (writeNow(socket, bytes, this.deliver)) this.deliver();
    } else {
      socket.cork();
      for (const frame of batch) this.write(socket, frame);
      socket.uncork();
    }
  };
}
