import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { closeGently } from '../../close-gently.js';
import { BODY_PROGRESS_BYTES, type Timeouts } from '../../timeouts.js';
import type { Connection } from './connection.js';
import { bodyTimedOut } from './refusals.js';

/** With this many pipelined requests waiting, the socket is not read. */
const WAITING_MAX = 32;

interface Exchange {
  request: IncomingMessage;
  response: ServerResponse;
  /** Sent in its turn instead of running the handler. */
  refused: string | undefined;
}

/**
 * What node:http leaves undone for a connection. It would run pipelined requests all at once and without bound, so
 * that a read could overtake the write before it, and it would drop their replies if a later request is malformed.
 */
export class HttpConnection implements Connection {
  private readonly exchanges: Exchange[] = [];
  /** The last response, due once the whole requests before it are answered. */
  private failure: string | undefined;
  private keepsAlive = true;
  private draining = false;
  private bytesReadWhenIdle = 0;
  private bytesReadAtProgress = 0;
  private stalledMs = 0;

  constructor(
    private readonly socket: Socket,
    private readonly handler: RequestListener,
    private readonly timeouts: Timeouts,
  ) {
    // node:http resumes the socket after each request that it parses.
    socket.on('resume', () => {
      if (this.exchanges.length > WAITING_MAX) socket.pause();
    });
  }

  onRequest(request: IncomingMessage, response: ServerResponse, refused?: string): void {
    if (this.failure !== undefined || !this.socket.writable) {
      request.resume();
      return;
    }
    // Ahead of node:http's own listener, which closes a half-closed socket before a failure could be sent.
    response.prependListener('finish', () => this.onFinish());
    const count = this.exchanges.push({ request, response, refused });
    if (count === 1) this.advance();
    else if (count > WAITING_MAX) this.socket.pause();
  }

  fail(response: string): void {
    if (this.failure !== undefined) return;
    this.failure = response;
    if (!this.exchanges[0]?.request.complete) this.closeWith(response);
  }

  /** Nothing has moved on the socket for the idle time. It stays open only if a handler is still at work. */
  onInactive(): void {
    if (this.exchanges.length === 0 || this.socket.writableLength > 0) this.socket.destroy();
  }

  sweep(awakeMs: number): void {
    const request = this.exchanges[0]?.request;
    // A socket is paused when the handler is behind, which is not the sender's fault.
    if (request === undefined || request.complete || this.socket.isPaused()) {
      this.stalledMs = 0;
    } else if (this.socket.bytesRead - this.bytesReadAtProgress >= BODY_PROGRESS_BYTES) {
      this.bytesReadAtProgress = this.socket.bytesRead;
      this.stalledMs = 0;
    } else {
      this.stalledMs += awakeMs;
      if (this.stalledMs >= this.timeouts.bodyStallMs) this.fail(bodyTimedOut());
    }
  }

  endKeepAlive(): void {
    this.keepsAlive = false;
    this.announceClose();
  }

  drain(): void {
    this.draining = true;
    this.endKeepAlive();
    if (this.exchanges.length === 0 && this.socket.bytesRead === this.bytesReadWhenIdle) this.socket.destroySoon();
  }

  private announceClose(): void {
    if (this.exchanges.length !== 1) return;
    const { response } = this.exchanges[0];
    if (!response.headersSent) response.shouldKeepAlive = false;
  }

  private onFinish(): void {
    const { response } = this.exchanges.shift() as Exchange;
    this.stalledMs = 0;
    if (this.exchanges.length === WAITING_MAX) this.socket.resume();
    if (!response.shouldKeepAlive || response.getHeader('connection') === 'close') {
      // node:http closes the socket next, and nothing after this response may run.
      this.failure = '';
      this.exchanges.length = 0;
    } else {
      this.advance();
    }
  }

  private advance(): void {
    const next: Exchange | undefined = this.exchanges[0];
    if (next?.refused !== undefined) {
      this.closeWith(next.refused);
    } else if (this.failure !== undefined && !next?.request.complete) {
      this.closeWith(this.failure);
    } else if (next !== undefined) {
      if (!this.keepsAlive) this.announceClose();
      this.handler(next.request, next.response);
    } else {
      this.bytesReadWhenIdle = this.socket.bytesRead;
      if (this.draining) this.socket.destroySoon();
    }
  }

  private closeWith(response: string): void {
    if (!this.socket.writable) return;
    closeGently(this.socket, this.exchanges[0]?.response.headersSent ? '' : response);
  }
}
