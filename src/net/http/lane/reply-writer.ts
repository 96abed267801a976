import { STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import { noteGarbage } from '../../../base/garbage.js';
import type { Reply } from '../operation.js';

/** Up to this size, sending a body as part of the head's string costs less than a vectored write. */
const INLINE_BODY_BYTES_MAX = 4096;
const PRINTABLE = /^[ -~]*$/;

const LOW_DIGITS = 1e8;

/** In two halves, because small integers turn into text faster than a number of 16 digits. */
function etagLine(version: number): string {
  if (version < LOW_DIGITS) return `ETag: "${version}"\r\n`;
  const low = version % LOW_DIGITS;
  const high = ((version - low) / LOW_DIGITS) | 0;
  return `ETag: "${high}${String((LOW_DIGITS + low) | 0).slice(1)}"\r\n`;
}

/** Puts replies on the wire as node:http would, each in one write. One serves all of a listener's connections. */
export class ReplyWriter {
  private lastStatus = 0;
  private lastHeaders: readonly string[] = [];
  private lastOpening = '';
  private dateSecond = 0;
  private keepAliveEnding = '';
  private closeEnding = '';

  constructor(private readonly idleMs: number) {}

  write(socket: Socket, reply: Reply, headOnly: boolean, closes: boolean): void {
    const { status, body, version } = reply;
    const opening = version === undefined ? this.opening(reply) : this.opening(reply) + etagLine(version);
    const ending = this.ending(closes);
    if (status === 204 || status === 304) {
      socket.write(opening + ending, 'latin1');
      return;
    }
    const bodyBytes = typeof body === 'string' ? Buffer.byteLength(body) : body.length;
    const head = `${opening}Content-Length: ${reply.bodyBytes ?? bodyBytes}\r\n${ending}`;
    if (headOnly) {
      socket.write(head, 'latin1');
    } else if (typeof body === 'string') {
      socket.write(head + body, bodyBytes === body.length ? 'latin1' : 'utf8');
    } else if (bodyBytes <= INLINE_BODY_BYTES_MAX) {
      const bytes = body instanceof Buffer ? body : Buffer.from(body.buffer, body.byteOffset, bodyBytes);
      socket.write(head + bytes.toString('latin1'), 'latin1');
    } else {
      socket.cork();
      socket.write(head, 'latin1');
      socket.write(body);
      socket.uncork();
      noteGarbage(bodyBytes);
    }
  }

  private opening({ status, headers }: Reply): string {
    if (status === this.lastStatus && headers === this.lastHeaders) return this.lastOpening;
    const lines = [`HTTP/1.1 ${status} ${STATUS_CODES[status]}`];
    for (let index = 0; index < headers.length; index += 2) {
      const line = `${headers[index]}: ${headers[index + 1]}`;
      if (!PRINTABLE.test(line)) throw new TypeError(`the reply header ${headers[index]} is not printable ASCII`);
      lines.push(line);
    }
    lines.push('');
    this.lastStatus = status;
    this.lastHeaders = headers;
    this.lastOpening = lines.join('\r\n');
    return this.lastOpening;
  }

  private ending(closes: boolean): string {
    const second = Math.floor(Date.now() / 1000);
    if (second !== this.dateSecond) {
      this.dateSecond = second;
      const date = `Date: ${new Date(second * 1000).toUTCString()}`;
      const keepAlive = `Keep-Alive: timeout=${Math.floor(this.idleMs / 1000)}`;
      this.keepAliveEnding = [date, 'Connection: keep-alive', keepAlive, '\r\n'].join('\r\n');
      this.closeEnding = [date, 'Connection: close', '\r\n'].join('\r\n');
    }
    return closes ? this.closeEnding : this.keepAliveEnding;
  }
}
