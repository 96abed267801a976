// Routes are written against node:http. These two make an HTTP/2 stream behave as its request and response do.
import { EventEmitter } from 'node:events';
import { type IncomingHttpHeaders, IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import { Http2ServerResponse, type ServerHttp2Stream } from 'node:http2';
import type { TLSSocket } from 'node:tls';
import { escapeRawBytes } from '../query.js';

export interface Http2Head {
  fields: IncomingHttpHeaders;
  /** Names and values in turn, with the repeats that `fields` drops or joins. */
  rawHeaders: string[];
}

/**
 * node:http2's own request ends normally, and calls itself complete, when the client resets the stream, so half an
 * upload would be stored. Its socket is also a stand-in that loses the client's certificate once the stream closes.
 */
export class Http2Request extends IncomingMessage {
  bytesReceived = 0;

  constructor(
    socket: TLSSocket,
    private readonly stream: ServerHttp2Stream,
    { fields, rawHeaders }: Http2Head,
  ) {
    super(socket);
    this.httpVersion = '2.0';
    this.httpVersionMajor = 2;
    this.httpVersionMinor = 0;
    this.method = fields[':method'] as string;
    this.url = escapeRawBytes(String(fields[':path'] ?? ''));
    this.headers = Object.fromEntries(Object.entries(fields).filter(([name]) => !name.startsWith(':')));
    this.headers.host = (fields[':authority'] as string | undefined) ?? fields.host;
    this.rawHeaders = rawHeaders;
    if (stream.endAfterHeaders) {
      this.finish();
      stream.resume();
      return;
    }
    stream.on('data', (chunk: Buffer) => {
      this.bytesReceived += chunk.length;
      if (!this.destroyed && !this.push(chunk)) stream.pause();
    });
    stream.on('end', () => {
      if (!stream.closed && !stream.destroyed) this.finish();
    });
    stream.on('close', () => {
      if (!this.complete) this.destroy();
    });
  }

  override _read(): void {
    this.stream.resume();
  }

  /** The inherited one would close the socket under the other streams. */
  override _destroy(error: Error | null, done: (error?: Error | null) => void): void {
    if (!this.complete) this.stream.destroy(error ?? new Error('the request was cut short'));
    done();
  }

  private finish(): void {
    this.complete = true;
    this.push(null);
  }
}

export class Http2Response extends Http2ServerResponse {
  constructor(stream: ServerHttp2Stream) {
    super(stream);
    const isGone = (): boolean => stream.destroyed || stream.closed;
    // koa watches the response's socket, and would report each reset stream as a failure of the node.
    const socket = Object.defineProperty(new EventEmitter(), 'writable', { get: () => !isGone() });
    Object.defineProperties(this, { destroyed: { get: isGone }, socket: { value: socket } });
  }

  /** Always with an error: without one, the client would be told that the short body is whole. */
  override destroy(error?: Error): this {
    this.stream.destroy(error ?? new Error('the response was cut short'));
    return this;
  }

  /** HTTP/2 has no Connection header. A stream whose body is left unread is closed after its response anyway. */
  override setHeader(name: string, value: number | string | readonly string[]): void {
    if (name.toLowerCase() !== 'connection') super.setHeader(name, value);
  }

  /** Answering a client that has left is not an error. */
  override writeHead(status: number, second?: string | OutgoingHttpHeaders, third?: OutgoingHttpHeaders): this {
    return this.destroyed ? this : super.writeHead(status, typeof second === 'string' ? third : second);
  }

  /** HTTP/2 has no reason phrase, and node:http2 prints a warning when koa touches it. */
  static {
    Object.defineProperty(Http2Response.prototype, 'statusMessage', { get: () => '', set: () => {} });
  }
}
