import { STATUS_CODES } from 'node:http';
import { ByteWriter, Phrase } from '../../../base/bytes.js';
import { noteGarbage } from '../../../base/garbage.js';
import type { Reply } from '../reply.js';
import { LENT_BYTES_MAX } from '../route.js';

const PRINTABLE = /^[ -~]*$/;
const [ETAG, ETAG_END, LENGTH] = ['\r\nETag: "', '"', '\r\nContent-Length: '].map((text) => new Phrase(text));

/** Turns replies into the bytes that node:http would send. One serves all of a listener's connections. */
export class ReplyWriter {
  private readonly out = new ByteWriter();
  /** By status, the last status line and headers. Most replies share their list of headers with the one before. */
  private readonly openings = new Map<number, { headers: Reply['headers']; text: Phrase }>();
  private keepAliveEnding = new Phrase('');
  private closeEnding = new Phrase('');

  constructor(private readonly idleMs: number) {
    this.refreshDate();
  }

  /** A body that is too large to be worth copying comes as a part of its own. */
  encode(reply: Reply, headOnly: boolean, closes: boolean): Uint8Array[] {
    const { out } = this;
    const { status, body, version } = reply;
    const hasBody = status !== 204 && status !== 304;
    const bodyBytes = typeof body === 'string' ? Buffer.byteLength(body) : body.length;
    out.phrase(this.opening(reply));
    if (version !== undefined) {
      out.phrase(ETAG);
      out.decimal(version);
      out.phrase(ETAG_END);
    }
    if (hasBody) {
      out.phrase(LENGTH);
      out.decimal(reply.bodyBytes ?? bodyBytes);
    }
    out.phrase(closes ? this.closeEnding : this.keepAliveEnding);
    if (headOnly || !hasBody) return [out.take()];
    if (bodyBytes > LENT_BYTES_MAX) {
      if (!reply.isLent) noteGarbage(bodyBytes);
      return [out.take(), typeof body === 'string' ? Buffer.from(body) : body];
    }
    if (typeof body === 'string') out.text(body, bodyBytes);
    else out.bytes(body);
    return [out.take()];
  }

  /** To be called several times a second. */
  refreshDate(): void {
    const date = `\r\nDate: ${new Date().toUTCString()}\r\n`;
    const keepAlive = `Keep-Alive: timeout=${Math.floor(this.idleMs / 1000)}`;
    this.keepAliveEnding = new Phrase(`${date}Connection: keep-alive\r\n${keepAlive}\r\n\r\n`);
    this.closeEnding = new Phrase(`${date}Connection: close\r\n\r\n`);
  }

  private opening({ status, headers }: Reply): Phrase {
    const known = this.openings.get(status);
    if (known?.headers === headers) return known.text;
    const lines = [`HTTP/1.1 ${status} ${STATUS_CODES[status]}`];
    for (let index = 0; index < headers.length; index += 2) {
      const line = `${headers[index]}: ${headers[index + 1]}`;
      if (!PRINTABLE.test(line)) throw new TypeError(`the reply header ${headers[index]} is not printable ASCII`);
      lines.push(line);
    }
    const text = new Phrase(lines.join('\r\n'));
    this.openings.set(status, { headers, text });
    return text;
  }
}
