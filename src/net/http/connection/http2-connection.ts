import type { RequestListener, ServerResponse } from 'node:http';
import * as http2 from 'node:http2';
import type { TLSSocket } from 'node:tls';
import { LINGER_MS } from '../../close-gently.js';
import { BODY_PROGRESS_BYTES, type Timeouts } from '../../timeouts.js';
import { type Connection, HEAD_BYTES_MAX } from './connection.js';
import { type Http2Head, Http2Request, Http2Response } from './http2-messages.js';
import { waitingForMemory } from './memory-waits.js';
import { refusalBody } from './refusals.js';

/** Clients are told this, and queue the rest themselves. */
const STREAMS_MAX = 100;
/**
 * How much of a body can arrive before its route reads it. With the next limit, it bounds that memory. The window is
 * one for all of a session's streams, so it is wide only while their bodies are likely to be read as they come.
 */
export const STREAM_WINDOW_BYTES = { narrow: 4 * 1024, wide: 128 * 1024 };
/** Over all the connections of a listener. */
export const UPLOADS_MAX = 1024;
/**
 * While requests wait for memory, the connections share this many running streams, and each has at least a few.
 * Further streams stay as they came, which costs far less.
 */
const BUSY_STREAMS = { shared: 128, each: 3 };
/** While nothing waits, this many more start in each turn, over all connections. Memory runs short only turns later. */
const EXTRA_STREAMS_PER_TURN = 32;
/** While a listener has no more uploads than this, their windows stay wide even if they wait. */
const WIDE_UPLOADS_MAX = 16;
const SESSION_WINDOW_BYTES = 4 * 1024 * 1024;

const SESSION_OPTIONS: http2.ServerOptions = {
  settings: {
    maxConcurrentStreams: STREAMS_MAX,
    initialWindowSize: STREAM_WINDOW_BYTES.narrow,
    maxHeaderListSize: HEAD_BYTES_MAX,
  },
  // In megabytes. Unsent responses count, so at the default of 10 one large value would fail the streams beside it.
  maxSessionMemory: 4096,
};

export interface Http2Context {
  handler: RequestListener;
  timeouts: Timeouts;
  isBusy(): boolean;
  /** The connections that have streams. */
  active: Set<Http2Connection>;
  running: Set<http2.ServerHttp2Stream>;
  /** The streams whose bodies are still arriving. */
  uploads: Set<http2.ServerHttp2Stream>;
}

interface Exchange {
  request: Http2Request;
  response: Http2Response;
  bytesAtProgress: number;
  stalledMs: number;
}

/** One client's HTTP/2 session, under the same time-outs as HTTP/1.1. */
export class Http2Connection implements Connection {
  private readonly session: http2.ServerHttp2Session;
  private readonly exchanges = new Map<http2.ServerHttp2Stream, Exchange>();
  /** The streams that have not started. */
  private readonly held = new Map<http2.ServerHttp2Stream, Http2Head>();
  private isDispatchPlanned = false;
  /** The streams whose bodies are still arriving. */
  private readonly uploads = new Set<http2.ServerHttp2Stream>();
  private windowBytes = STREAM_WINDOW_BYTES.narrow;
  private isFitPlanned = false;
  private idleMs = 0;

  constructor(
    private readonly socket: TLSSocket,
    private readonly context: Http2Context,
    /** Why the listener has no room for this connection, if it has none. */
    private readonly turnedAway: string | undefined,
  ) {
    this.session = http2.performServerHandshake(socket, SESSION_OPTIONS);
    this.session.on('error', () => socket.destroy());
    this.session.on('stream', (stream, fields, _flags, rawHeaders: string[] = []) =>
      this.onStream(stream, { fields, rawHeaders }),
    );
    this.session.on('localSettings', () => this.planFit());
    if (!this.session.destroyed) this.session.setLocalWindowSize(SESSION_WINDOW_BYTES);
  }

  sweep(awakeMs: number): void {
    for (const [stream, exchange] of this.exchanges) this.watchBody(stream, exchange, awakeMs);
    // The running streams may all be long ones, such as waits for a lease, so each sweep starts one more.
    if (this.held.size > 0 && this.waiting < this.share) this.dispatch(this.exchanges.size + 1);
    if (this.uploads.size === 0) this.setWindow(STREAM_WINDOW_BYTES.narrow);
    else this.planFit();
    if (this.exchanges.size > 0) return;
    this.idleMs += awakeMs;
    if (!this.session.closed && !this.session.destroyed) {
      if (this.idleMs >= this.context.timeouts.idleMs) this.drain();
    } else if (this.idleMs >= LINGER_MS) {
      this.socket.destroy();
    }
  }

  endKeepAlive(): void {
    this.drain();
  }

  drain(): void {
    this.idleMs = 0;
    this.session.close();
  }

  /** How many streams this connection may run while requests wait for memory. */
  private get share(): number {
    const { active, running } = this.context;
    // Equal parts alone would not bound the sum: the first session would take all 128, the second 64, and so on.
    const leftCount = BUSY_STREAMS.shared - running.size + this.exchanges.size;
    return Math.max(BUSY_STREAMS.each, Math.min(leftCount, Math.floor(BUSY_STREAMS.shared / active.size)));
  }

  /** The running streams that wait for memory, or hold a whole reply. */
  private get waiting(): number {
    let count = 0;
    for (const { request, response } of this.exchanges.values()) {
      if (response.writableEnded || waitingForMemory.has(request)) count++;
    }
    return count;
  }

  private onStream(stream: http2.ServerHttp2Stream, head: Http2Head): void {
    const { uploads } = this.context;
    // Errors are resets by either side, which routes learn of through 'close'.
    stream.on('error', () => {}).on('close', () => this.onClose(stream));
    if (!stream.endAfterHeaders && uploads.size < UPLOADS_MAX) {
      uploads.add(stream);
      this.uploads.add(stream);
      this.planFit();
    }
    this.held.set(stream, head);
    this.context.active.add(this);
    this.dispatch(this.share);
  }

  private onClose(stream: http2.ServerHttp2Stream): void {
    this.endUpload(stream);
    this.exchanges.delete(stream);
    this.context.running.delete(stream);
    this.held.delete(stream);
    if (this.exchanges.size + this.held.size === 0) this.context.active.delete(this);
    this.dispatch(this.share);
  }

  private endUpload(stream: http2.ServerHttp2Stream): void {
    this.context.uploads.delete(stream);
    if (this.uploads.delete(stream)) this.planFit();
  }

  /** Chooses the window at the end of the turn, when the streams that were sent together have all come. */
  private planFit(): void {
    if (this.isFitPlanned) return;
    this.isFitPlanned = true;
    setImmediate(() => {
      this.isFitPlanned = false;
      if (this.uploads.size === 0) return;
      const { uploads, isBusy } = this.context;
      const mayWait = isBusy() || this.held.size > 0;
      const isWide = !mayWait || this.uploads.size <= BUSY_STREAMS.each || uploads.size <= WIDE_UPLOADS_MAX;
      this.setWindow(STREAM_WINDOW_BYTES[isWide ? 'wide' : 'narrow']);
    });
  }

  private setWindow(bytes: number): void {
    const { session } = this;
    // One change at a time, since Node.js ends a session with many that are not acknowledged.
    if (bytes === this.windowBytes || session.destroyed || session.pendingSettingsAck) return;
    this.windowBytes = bytes;
    session.settings({ initialWindowSize: bytes });
  }

  /** Beyond `runningMax`, a few more start in each turn for as long as nothing has to wait. */
  private dispatch(runningMax: number): void {
    for (const [stream, head] of this.held) {
      if (this.exchanges.size >= runningMax) break;
      this.held.delete(stream);
      if (!stream.closed && !stream.destroyed) this.serve(stream, head);
    }
    if (this.held.size === 0 || this.isDispatchPlanned || this.context.isBusy()) return;
    this.isDispatchPlanned = true;
    setImmediate(() => {
      this.isDispatchPlanned = false;
      const { isBusy, active } = this.context;
      if (!isBusy()) this.dispatch(this.exchanges.size + Math.ceil(EXTRA_STREAMS_PER_TURN / active.size));
    });
  }

  private serve(stream: http2.ServerHttp2Stream, head: Http2Head): void {
    const { handler, timeouts, uploads } = this.context;
    const request = new Http2Request(this.socket, stream, head);
    const response = new Http2Response(stream);
    this.idleMs = 0;
    this.context.running.add(stream);
    this.exchanges.set(stream, { request, response, bytesAtProgress: 0, stalledMs: 0 });
    stream.on('aborted', () => process.nextTick(() => response.destroy()));
    stream.on('end', () => this.endUpload(stream));
    // A stream on which nothing moves stays open only if its handler is still at work.
    stream.setTimeout(timeouts.idleMs);
    stream.on('timeout', () => {
      if (stream.writableLength > 0 || response.writableEnded) response.destroy();
    });

    const expectation = head.fields.expect?.toLowerCase();
    if (this.turnedAway !== undefined) {
      refuse(response, 503, this.turnedAway);
      this.drain();
    } else if (request.method === 'CONNECT') {
      refuse(response, 400, 'this server is not a proxy');
    } else if (expectation !== undefined && expectation !== '100-continue') {
      refuse(response, 417, 'Expect must be 100-continue');
    } else if (!request.complete && !uploads.has(stream)) {
      refuse(response, 503, `this node is at its limit of ${UPLOADS_MAX} HTTP/2 uploads at once`);
    } else {
      if (expectation !== undefined) response.writeContinue();
      handler(request, response as unknown as ServerResponse);
      return;
    }
    // Dropped as it comes, since it has no place among the uploads.
    this.endUpload(stream);
    request.resume();
  }

  private watchBody(stream: http2.ServerHttp2Stream, exchange: Exchange, awakeMs: number): void {
    const { request, response } = exchange;
    if (request.complete) return;
    if (stream.closed || stream.state.localClose === 1) {
      // The whole response is out. A reset without an error tells the client to keep it and stop sending.
      stream.destroy();
    } else if (stream.isPaused() || request.bytesReceived - exchange.bytesAtProgress >= BODY_PROGRESS_BYTES) {
      exchange.bytesAtProgress = request.bytesReceived;
      exchange.stalledMs = 0;
    } else {
      exchange.stalledMs += awakeMs;
      if (exchange.stalledMs < this.context.timeouts.bodyStallMs) return;
      if (response.headersSent) response.destroy();
      else refuse(response, 408, 'the request body arrived too slowly');
    }
  }
}

function refuse(response: Http2Response, status: number, error: string): void {
  response.writeHead(status, { 'content-type': 'application/json; charset=utf-8' }).end(refusalBody(status, error));
}
