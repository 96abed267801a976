import type { Socket } from 'node:net';
import { noteGarbage } from '../../../base/garbage.js';
import type { Log } from '../../../base/log.js';
import { type Connection, closeGently, headersTimedOut, type Timeouts } from '../connection/connection.js';
import { DeferredReply } from '../large-reply.js';
import type { LaneRouter, Operation, Reply } from '../operation.js';
import type { Burst } from './burst.js';
import { type Head, HeadParser, LANE_BODY_BYTES_MAX, LANE_HEAD_BYTES_MAX } from './head.js';
import { Input, NO_BYTES } from './input.js';
import type { ReplyWriter } from './reply-writer.js';

const HEAD_END = Buffer.from('\r\n\r\n');
/** More than the largest request, so that pausing here never starves the parser. */
const INPUT_BYTES_MAX = 2 * Math.max(LANE_HEAD_BYTES_MAX, LANE_BODY_BYTES_MAX);
/** Pipelined reads run side by side. Anything else runs alone, so that effects keep the order of requests. */
const PARALLEL_READS_MAX = 16;

export interface LaneContext {
  route: LaneRouter;
  writer: ReplyWriter;
  burst: Burst;
  timeouts: Timeouts;
  log: Log;
  /** Gives the connection to node:http for good, with the bytes that the lane has not used. */
  handOver(socket: Socket, unread: Buffer): void;
}

interface Exchange {
  head: Head;
  headBytes: number;
  operation: Operation;
  isRead: boolean;
  reply: Reply | undefined;
}

/**
 * Serves plain requests straight from the socket. It never reports a bad request: at the first one that is unusual,
 * unrouted or slow to arrive, it finishes the replies that it owes and leaves the rest to node:http.
 */
export class LaneConnection implements Connection {
  private readonly input = new Input();
  private readonly parser = new HeadParser();
  private readonly running: Exchange[] = [];
  /** Parsed, and waiting for its body or its turn. Its bytes are still in `input`. */
  private next: Exchange | undefined;
  /** 'last' takes no more requests, 'foreign' has met one for node:http, and 'leaving' is being handed over. */
  private state: 'serving' | 'last' | 'foreign' | 'leaving' | 'closed' = 'serving';
  private keepsAlive = true;
  private draining = false;
  private hasServed = false;
  /** How long the lane has had nothing to do. */
  private waitedMs = 0;

  constructor(
    private readonly socket: Socket,
    private readonly context: LaneContext,
  ) {
    socket.on('data', this.onData).on('end', this.advance).on('drain', this.advance).on('timeout', this.onInactive);
  }

  sweep(awakeMs: number): void {
    const { socket } = this;
    const { idleMs, headersMs, lanePatienceMs } = this.context.timeouts;
    // Only the socket's own timer sees progress within one large write. It costs on every request, so it is set late.
    if (socket.writableLength > 0 && !socket.timeout) socket.setTimeout(idleMs);
    if (this.state !== 'serving' || this.running.length > 0 || socket.writableLength > 0) return;
    this.waitedMs += awakeMs;
    if (this.input.bytes > 0) {
      if (this.waitedMs >= lanePatienceMs) this.leave();
    } else if (this.waitedMs >= (this.hasServed ? idleMs : headersMs)) {
      this.close(this.hasServed ? '' : headersTimedOut());
    }
  }

  endKeepAlive(): void {
    this.keepsAlive = false;
  }

  drain(): void {
    this.draining = true;
    this.endKeepAlive();
    this.advance();
  }

  private readonly onData = (chunk: Buffer): void => {
    if (this.state === 'closed') return;
    if (this.input.bytes === 0) this.waitedMs = 0;
    this.input.push(chunk);
    noteGarbage(chunk.length);
    if (this.input.bytes > INPUT_BYTES_MAX && this.state !== 'leaving') this.socket.pause();
    this.advance();
  };

  private readonly onInactive = (): void => {
    if (this.socket.writableLength > 0) this.socket.destroy();
  };

  private readonly advance = (): void => {
    if (this.state === 'closed' || this.state === 'leaving' || this.socket.destroyed) return;
    try {
      this.sendReplies();
      if (this.socket.writableNeedDrain) return;
      this.startRequests();
    } catch (error) {
      this.abort(error);
      return;
    }
    if (this.input.bytes <= INPUT_BYTES_MAX && this.socket.isPaused()) this.socket.resume();
    if (this.running.length === 0) this.onNothingRunning();
  };

  private sendReplies(): void {
    const { running, socket } = this;
    while (running.length > 0 && running[0].reply !== undefined && !socket.writableNeedDrain) {
      if (running[0].reply instanceof DeferredReply) {
        this.sendDeferred(running[0], running[0].reply);
        return;
      }
      const { head, reply } = running.shift() as Exchange;
      const moreToCome = running.length > 0 || this.input.bytes > 0;
      if (!this.keepsAlive && !moreToCome) this.state = 'last';
      if (moreToCome && socket.writableCorked === 0) {
        socket.cork();
        process.nextTick(uncork, socket);
      }
      const closes = this.state === 'last' && running.length === 0;
      this.context.writer.write(socket, reply as Reply, head.method === 'HEAD', closes);
    }
  }

  /** The exchange stays first in line, without a reply, until all is written. */
  private sendDeferred(exchange: Exchange, deferred: DeferredReply): void {
    const { socket, running } = this;
    exchange.reply = undefined;
    const writeHead = (reply: Reply): void => {
      if (!this.keepsAlive && running.length === 1 && this.input.bytes === 0) this.state = 'last';
      this.context.writer.write(socket, reply, true, this.state === 'last' && running.length === 1);
    };
    deferred.send(socket, writeHead).then(() => {
      running.shift();
      this.advance();
    }, this.abort);
  }

  private startRequests(): void {
    const { input, running } = this;
    while (this.state === 'serving' && input.bytes > 0) {
      this.next ??= this.parseNext();
      const { next } = this;
      if (next === undefined || input.bytes < next.headBytes + next.head.fields.bodyBytes) return;
      if (running.length > 0 && !(next.isRead && running[0].isRead && running.length < PARALLEL_READS_MAX)) return;
      this.next = undefined;
      this.start(next);
    }
  }

  private parseNext(): Exchange | undefined {
    this.input.join();
    const { buffer, offset, bytes } = this.input;
    const end = buffer.indexOf(HEAD_END, offset);
    if (end === -1 && bytes <= LANE_HEAD_BYTES_MAX) return undefined;
    const fits = end !== -1 && end - offset <= LANE_HEAD_BYTES_MAX;
    const head = fits ? this.parser.parse(buffer.toString('latin1', offset, end)) : undefined;
    const operation = head && this.context.route(head.method, head.path);
    if (head === undefined || operation === undefined) {
      this.state = 'foreign';
      return undefined;
    }
    const isRead = head.method === 'GET' || head.method === 'HEAD';
    return { head, headBytes: end + HEAD_END.length - offset, operation, isRead, reply: undefined };
  }

  private start(exchange: Exchange): void {
    const { input, socket } = this;
    const { method, path, query, fields } = exchange.head;
    input.join();
    const bodyStart = input.offset + exchange.headBytes;
    const body = fields.bodyBytes === 0 ? NO_BYTES : input.buffer.subarray(bodyStart, bodyStart + fields.bodyBytes);
    input.skip(exchange.headBytes + fields.bodyBytes);
    if (fields.closes) this.state = 'last';
    this.hasServed = true;
    this.waitedMs = 0;
    this.running.push(exchange);
    exchange.operation({ method, path, query, headers: fields.headers, body, socket }).then((reply) => {
      exchange.reply = reply;
      this.context.burst.add(this.advance);
    }, this.abort);
  }

  private onNothingRunning(): void {
    if (this.state === 'last') {
      this.close();
    } else if (this.input.bytes > 0) {
      if (this.state === 'foreign' || this.socket.readableEnded) this.leave();
    } else if (this.draining || this.socket.readableEnded) {
      this.state = 'closed';
      this.socket.destroySoon();
    }
  }

  private close(lastWords?: string): void {
    this.state = 'closed';
    closeGently(this.socket, lastWords);
  }

  private leave(): void {
    const { socket, input } = this;
    this.state = 'leaving';
    // node:http reads beneath the stream, so the stream must first empty its buffer into the lane and come to rest.
    // A read that it had still to start would undo node:http's back-pressure.
    socket.resume();
    afterTicks(() => {
      if (socket.destroyed) return;
      socket.off('data', this.onData).off('end', this.advance).off('drain', this.advance);
      socket.off('timeout', this.onInactive);
      input.join();
      this.context.handOver(socket, input.buffer.subarray(input.offset));
    });
  }

  private readonly abort = (error: unknown): void => {
    this.context.log.error({ err: error }, 'a request in the fast lane failed');
    this.socket.destroy();
  };
}

/** Sooner than `setImmediate`, before which the socket could deliver megabytes more. */
function afterTicks(work: () => void): void {
  process.nextTick(queueMicrotask, work);
}

function uncork(socket: Socket): void {
  socket.uncork();
}
