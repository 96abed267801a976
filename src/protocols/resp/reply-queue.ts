import type { Socket } from 'node:net';
import type { Admission } from '../../net/admission.js';
import { VALUE_COPIES } from '../../net/admission.js';
import type { RequestObserver } from '../../net/observer.js';
import { pour } from '../../net/pour.js';
import { Unsent } from '../../net/unsent.js';
import { writeNow } from '../../net/write-now.js';
import { DRAINING, NodeFailure } from './failures.js';
import { Encoded, Failure, type Reply } from './reply.js';
import { type Batch, type Request, releaseBatch } from './request.js';
import type { Encoder } from './wire/encoder.js';

/** More is encoded only when the socket has taken this much. */
const WRITE_BYTES_MAX = 256 * 1024;
/** What a command holds while it only waits. */
const PARKED_KEY_BYTES = 512;
const NO_HEADERS = {};
/** The list is copied to drop its answered requests once there are this many. */
const SPENT_MAX = 1024;

export interface RepliesContext {
  admission: Admission;
  encoder: Encoder;
  observer: Pick<RequestObserver, 'record'>;
}

/** The metrics count by HTTP's classes. */
function statusOf(reply: Reply): number {
  if (!(reply instanceof Failure)) return 200;
  return reply instanceof NodeFailure ? 503 : 400;
}

const tellsOfDrain = (reply: Reply): boolean =>
  reply === DRAINING || (Array.isArray(reply) && reply.includes(DRAINING));

/** The running commands of one connection, whose replies go out in the order in which they came. */
export class ReplyQueue {
  /** The sum over the batches that are not yet answered. */
  weight = 0;
  hasToldOfDrain = false;
  private requests: (Request | undefined)[] = [];
  private next = 0;
  private isStreaming = false;
  private readonly unsent: Unsent;

  constructor(
    private readonly socket: Socket,
    private readonly context: RepliesContext,
    private readonly wake: () => void,
  ) {
    this.unsent = new Unsent(socket, context.admission.smallReplies, wake);
  }

  get first(): Request | undefined {
    return this.requests[this.next];
  }

  /** The client has yet to read what was sent. */
  get isBlocked(): boolean {
    return this.unsent.bytes > 0 || this.isStreaming;
  }

  get isIdle(): boolean {
    return this.first === undefined && !this.isBlocked;
  }

  add(request: Request): void {
    request.batch.open++;
    this.requests.push(request);
  }

  /** Gives back the commands' share of `work`, since a slow client must not keep other requests out. */
  park(): void {
    let last: Batch | undefined;
    for (let at = this.next; at < this.requests.length; at++) {
      const { batch } = this.requests[at] as Request;
      if (batch !== last)
        batch.ticket.park((batch.permit ? 0 : VALUE_COPIES * batch.inputBytes) + batch.weight * PARKED_KEY_BYTES);
      last = batch;
    }
  }

  flush(nowMs: number): void {
    const { socket } = this;
    const { encoder } = this.context;
    if (this.unsent.bytes > 0 && socket.destroyed) this.unsent.clear();
    while (!this.isBlocked && this.first?.reply !== undefined) {
      if (this.first.permit && !socket.destroyed) {
        void this.stream(this.first);
        return;
      }
      const { writable } = socket;
      const { reply } = this.first;
      // The usual end of a run of GETs, which need not be copied again.
      if (reply instanceof Encoded && writable && this.requests[this.next + 1]?.reply === undefined) {
        this.write(reply.parts);
        this.endFirst(nowMs, true);
        return;
      }
      do {
        if (writable) encoder.add(this.first.reply, this.first.protocol);
        this.endFirst(nowMs, writable);
      } while (this.first?.reply !== undefined && !this.first.permit && encoder.length < WRITE_BYTES_MAX);
      this.write(encoder.take());
    }
  }

  private write(parts: readonly Uint8Array[]): void {
    const { socket } = this;
    if (parts.length === 1) writeNow(socket, parts[0], this.unsent.onWritten);
    else {
      socket.cork();
      for (const part of parts) socket.write(part, this.unsent.onWritten);
      socket.uncork();
    }
    if (socket.writableLength > 0 && !socket.destroyed) this.unsent.count();
  }

  /** The request stays first in line, and keeps its memory, until all is written. */
  private async stream({ reply, protocol, permit }: Request): Promise<void> {
    const { encoder } = this.context;
    this.isStreaming = true;
    encoder.add(reply as Reply, protocol);
    for (const part of encoder.take()) if (this.socket.writable) await pour(part, this.socket, permit);
    this.isStreaming = false;
    this.endFirst(performance.now(), this.socket.writable);
    this.wake();
  }

  private endFirst(nowMs: number, isSent: boolean): void {
    const { socket } = this;
    const request = this.first as Request;
    const { batch, metric, count, permit, reply = null } = request;
    // A run or a queue may still refer to it, and its memory is about to be given back.
    request.reply = null;
    this.requests[this.next++] = undefined;
    if (this.next === this.requests.length || this.next === SPENT_MAX) {
      this.requests = this.next < this.requests.length ? this.requests.slice(this.next) : [];
      this.next = 0;
    }
    this.hasToldOfDrain ||= tellsOfDrain(reply);
    const observed = { method: 'RESP', headers: NO_HEADERS, socket };
    const elapsedMs = Math.max(0, nowMs - batch.startedAtMs);
    this.context.observer.record(metric, observed, isSent ? statusOf(reply) : 0, elapsedMs, count);
    permit?.release();
    if (--batch.open > 0) return;
    this.weight -= batch.weight;
    releaseBatch(batch);
  }
}
