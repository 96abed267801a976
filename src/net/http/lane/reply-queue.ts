import type { Socket } from 'node:net';
import type { RequestObserver } from '../../observer.js';
import { Unsent } from '../../unsent.js';
import { writeLent, writeNow } from '../../write-now.js';
import type { Services } from '../exchange.js';
import { DeferredReply } from '../large-reply.js';
import type { Reply } from '../reply.js';
import { withId } from '../reply-id.js';
import { kept } from '../route.js';
import type { LaneExchange } from './lane-exchange.js';
import type { ReplyWriter } from './reply-writer.js';

export interface RepliesContext {
  services: Services;
  writer: ReplyWriter;
  observer: Pick<RequestObserver, 'record'> | undefined;
}

type IsLast = (exchange: LaneExchange) => boolean;

/** The running requests of one connection, whose replies go out in the order in which they came. */
export class ReplyQueue {
  private readonly running: LaneExchange[] = [];
  private deferred = 0;
  private isStreaming = false;
  private readonly unsent: Unsent;

  constructor(
    private readonly socket: Socket,
    private readonly context: RepliesContext,
    private readonly wake: () => void,
  ) {
    this.unsent = new Unsent(socket, context.services.admission.smallReplies, wake);
  }

  get length(): number {
    return this.running.length;
  }

  get first(): LaneExchange | undefined {
    return this.running[0];
  }

  get last(): LaneExchange | undefined {
    return this.running[this.running.length - 1];
  }

  /** A request that started now would hold its memory for as long as the client cares to take. */
  get isBlocked(): boolean {
    return this.unsent.bytes > 0 || this.deferred > 0;
  }

  get isIdle(): boolean {
    return this.running.length === 0 && this.unsent.bytes === 0;
  }

  add(exchange: LaneExchange): void {
    this.running.push(exchange);
  }

  give(exchange: LaneExchange, reply: Reply, isLast: IsLast): void {
    if (this.socket.destroyed) {
      this.end(exchange, 0, performance.now());
    } else if (reply instanceof DeferredReply) {
      this.deferred++;
      exchange.wire = reply;
    } else {
      exchange.status = reply.status;
      const isSentNow = reply.isLent && exchange === this.first;
      const wire = this.encode(
        exchange,
        isSentNow || !reply.isLent ? reply : kept(reply),
        exchange.method === 'HEAD',
        isLast,
      );
      if (isSentNow) writeLent(this.socket, wire, this.unsent.onWritten);
      exchange.wire = isSentNow ? [] : wire;
    }
    // Replies behind a deferred one wait for the client, however slow. They must not keep other requests out.
    if (this.deferred > 0) for (const each of this.running) if (each.isRead && each.wire) each.ticket.releaseWork();
  }

  flush(nowMs: number, isLast: IsLast): void {
    const { running, socket } = this;
    const first = running[0]?.wire;
    if (first === undefined || this.isStreaming || socket.destroyed) return;
    const isMany = running.length > 1 || (Array.isArray(first) && first.length > 1);
    if (isMany) socket.cork();
    for (let wire: LaneExchange['wire'] = first; Array.isArray(wire); wire = running[0]?.wire) {
      const exchange = running.shift() as LaneExchange;
      if (isMany) for (const bytes of wire) socket.write(bytes, this.unsent.onWritten);
      else if (wire.length > 0) writeNow(socket, wire[0], this.unsent.onWritten);
      this.end(exchange, exchange.status, nowMs);
    }
    if (isMany) socket.uncork();
    if (socket.writableLength > 0) this.unsent.count();
    else if (running[0]?.wire instanceof DeferredReply) void this.stream(running[0], running[0].wire, isLast);
  }

  /** The socket has closed. The requests that are still at work end when they reply. */
  abandon(): void {
    this.unsent.clear();
    for (const exchange of this.running.splice(this.isStreaming ? 1 : 0)) {
      if (exchange.wire) this.end(exchange, 0, performance.now());
    }
  }

  private encode(exchange: LaneExchange, reply: Reply, headOnly: boolean, isLast: IsLast): Uint8Array[] {
    try {
      return this.context.writer.encode(withId(reply, exchange), headOnly, isLast(exchange));
    } catch (error) {
      this.abort(error);
      return [];
    }
  }

  /** The exchange stays first in line until all is written. */
  private async stream(exchange: LaneExchange, deferred: DeferredReply, isLast: IsLast): Promise<void> {
    const { socket } = this;
    this.isStreaming = true;
    try {
      await deferred.send(socket, (head) => {
        exchange.ticket.releaseWork();
        exchange.status = head.status;
        for (const bytes of this.encode(exchange, head, true, isLast)) socket.write(bytes, this.unsent.onWritten);
      });
    } catch (error) {
      this.abort(error);
    }
    this.isStreaming = false;
    this.deferred--;
    this.running.shift();
    this.end(exchange, socket.destroyed ? 0 : exchange.status, performance.now());
    this.wake();
  }

  private end(exchange: LaneExchange, status: number, nowMs: number): void {
    exchange.release();
    this.context.observer?.record(exchange.route.metric, exchange, status, Math.max(0, nowMs - exchange.startedAtMs));
  }

  private abort(error: unknown): void {
    this.context.services.log.error({ err: error }, 'a request in the fast lane failed');
    this.socket.destroy();
  }
}
