import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import { noteGarbage } from '../../../base/garbage.js';

const [CR, LF] = Buffer.from('\r\n');
/** What routes and node:http read of a socket. */
const FORWARDED = ['remoteAddress', 'encrypted', 'authorized', 'authorizationError', 'readableEnded'] as const;

export interface BridgeHost {
  /** The bridge may want bytes again, or be done. */
  wake(): void;
  /** node:http is ending the connection. */
  onClosing(): void;
}

/**
 * Stands in for the socket while node:http serves one request that the lane does not. It passes on bytes no further
 * than node:http itself says that the request goes, so the lane can take up the next.
 */
export class Bridge extends Duplex {
  bytesRead = 0;
  /** Its request is answered, and the connection stays open. */
  isDone = false;
  private request: IncomingMessage | undefined;
  private isAnswered = false;
  /** Undefined in a head or a chunked body. Those end with an empty line, so they are fed up to one at a time. */
  private bodyBytesLeft: number | undefined;
  private isBodyWanted = false;
  private hasEnded = false;

  static {
    for (const name of FORWARDED) {
      Object.defineProperty(Bridge.prototype, name, {
        get(this: Bridge) {
          return (this.socket as TLSSocket)[name];
        },
      });
    }
  }

  constructor(
    private readonly socket: Socket,
    private readonly host: BridgeHost,
  ) {
    super({ decodeStrings: false, autoDestroy: false });
    this.on('error', () => socket.destroy()).on('resume', () => {
      this.isBodyWanted = this.request !== undefined && !this.isPaused();
      host.wake();
    });
  }

  /** It has all of its request. */
  get isFed(): boolean {
    return this.request?.complete === true;
  }

  get wantsBytes(): boolean {
    return !this.isFed && !this.isPaused();
  }

  get roomBytes(): number {
    return this.isBodyWanted && !this.isFed ? (this.bodyBytesLeft ?? Infinity) : 0;
  }

  /** To be called as node:http hands out the request. */
  onRequest(request: IncomingMessage, response: ServerResponse): void {
    const { 'content-length': length, 'transfer-encoding': coding } = request.headers;
    this.request = request;
    this.bodyBytesLeft = coding === undefined ? Number(length ?? 0) : undefined;
    // The body stays in the socket until a route reads it.
    if (this.bodyBytesLeft !== 0) this.pause();
    response.once('close', () => {
      this.isAnswered = true;
      this.finishIfDone();
    });
  }

  /** Gives how many of the bytes it took. */
  feed(bytes: Buffer, length: number): number {
    let start = 0;
    while (start < length && !this.isFed && this.writable) {
      const { bodyBytesLeft } = this;
      const end = bodyBytesLeft ? Math.min(length, start + bodyBytesLeft) : afterEmptyLine(bytes, start, length);
      if (bodyBytesLeft) this.bodyBytesLeft = bodyBytesLeft - (end - start);
      this.bytesRead += end - start;
      noteGarbage(end - start);
      // Not pushed, since a stream may keep what it is given for later.
      this.emit('data', Buffer.from(bytes.subarray(start, end)));
      start = end;
    }
    this.finishIfDone();
    return start;
  }

  /** The client has sent all that it will. */
  feedEnd(): void {
    if (this.isFed || this.hasEnded) return;
    this.hasEnded = true;
    this.emit('end');
  }

  getPeerCertificate(): object {
    return (this.socket as TLSSocket).getPeerCertificate();
  }

  setTimeout(timeoutMs: number): this {
    if (!this.isDone) this.socket.setTimeout(timeoutMs);
    return this;
  }

  destroySoon(): void {
    this.end(() => this.destroy());
  }

  override _read(): void {}

  override _write(chunk: Buffer, encoding: BufferEncoding, done: (error?: Error | null) => void): void {
    this.socket.write(chunk, encoding, done);
  }

  override _writev(writes: { chunk: Buffer; encoding: BufferEncoding }[], done: (error?: Error | null) => void): void {
    this.socket.cork();
    for (const [index, { chunk, encoding }] of writes.entries()) {
      this.socket.write(chunk, encoding, index === writes.length - 1 ? done : undefined);
    }
    this.socket.uncork();
  }

  override _final(done: () => void): void {
    this.host.onClosing();
    this.socket.end(() => done());
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    if (!this.isDone) this.socket.destroy();
    done(error);
  }

  private finishIfDone(): void {
    if (!this.isAnswered || !this.isFed || !this.writable) return;
    this.socket.setTimeout(0);
    this.isDone = true;
    this.destroy();
    this.host.wake();
  }
}

/** A line end at the very start may be that of an empty line too. */
function afterEmptyLine(bytes: Buffer, start: number, end: number): number {
  const unread = bytes.subarray(0, end);
  for (let at = unread.indexOf(LF, start); at !== -1; at = unread.indexOf(LF, at + 1)) {
    const lineStart = at > start && bytes[at - 1] === CR ? at - 1 : at;
    if (lineStart === start || bytes[lineStart - 1] === LF) return at + 1;
  }
  return end;
}
