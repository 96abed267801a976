import { ByteWriter, Phrase, SLAB_BYTES } from '../../../base/bytes.js';
import { noteGarbage } from '../../../base/garbage.js';
import { Encoded, Failure, NO_ARRAY, OK, Pairs, type Protocol, type Reply, Status, Verbatim } from '../reply.js';

const [ARRAY, BULK, INTEGER, MAP, VERBATIM] = Buffer.from('*$:%=');
const CRLF = 0x0d0a;
const [OK_LINE, NULL_LINE, NO_BULK_LINE, NO_ARRAY_LINE] = ['+OK', '_', '$-1', '*-1'].map((t) => new Phrase(`${t}\r\n`));

/** Turns replies into bytes. One serves all connections, so whoever adds must `take` before anyone else adds. */
export class Encoder {
  private readonly out = new ByteWriter();
  private parts: Uint8Array[] = [];
  private partBytes = 0;

  get length(): number {
    return this.partBytes + this.out.length;
  }

  take(): Uint8Array[] {
    const { parts, out } = this;
    if (parts.length === 0) return out.length > 0 ? [out.take()] : [];
    if (out.length > 0) parts.push(out.take());
    this.parts = [];
    this.partBytes = 0;
    return parts;
  }

  add(reply: Reply, protocol: Protocol): void {
    const { out } = this;
    if (reply === OK) out.phrase(OK_LINE);
    else if (reply === null) out.phrase(protocol === 3 ? NULL_LINE : NO_BULK_LINE);
    else if (reply === NO_ARRAY) out.phrase(protocol === 3 ? NULL_LINE : NO_ARRAY_LINE);
    else if (typeof reply === 'number' && reply >= 0 && Number.isSafeInteger(reply)) this.header(INTEGER, reply);
    else if (typeof reply === 'number' || typeof reply === 'bigint') this.line(':', String(BigInt(reply)));
    else if (typeof reply === 'string') this.text(BULK, reply);
    else if (reply instanceof Uint8Array) this.bulk(reply);
    else if (reply instanceof Encoded) for (const part of reply.parts) this.bytes(part);
    else if (reply instanceof Status) this.line('+', reply.text);
    else if (reply instanceof Failure) this.line('-', reply.text);
    else if (reply instanceof Verbatim) this.verbatim(reply.text, protocol);
    else if (reply instanceof Pairs && protocol === 3) this.items(MAP, reply.items.length / 2, reply.items, protocol);
    else if (reply instanceof Pairs) this.add(reply.items, protocol);
    else this.items(ARRAY, reply.length, reply, protocol);
  }

  /** A bulk string whose bytes are on loan. */
  copy(bytes: Uint8Array, at: number, size: number): void {
    this.header(BULK, size);
    this.out.bytes(bytes, at, size);
    this.out.u16(CRLF);
  }

  private bulk(bytes: Uint8Array): void {
    this.header(BULK, bytes.length);
    this.bytes(bytes);
    this.out.u16(CRLF);
  }

  private verbatim(text: string, protocol: Protocol): void {
    if (protocol === 3) this.text(VERBATIM, `txt:${text}`);
    else this.text(BULK, text);
  }

  private items(type: number, count: number, items: readonly Reply[], protocol: Protocol): void {
    this.header(type, count);
    for (const item of items) this.add(item, protocol);
  }

  private header(type: number, count: number): void {
    this.out.u8(type);
    this.out.decimal(count);
    this.out.u16(CRLF);
  }

  private text(type: number, text: string): void {
    const bytes = Buffer.byteLength(text);
    this.header(type, bytes);
    this.out.text(text, bytes);
    this.out.u16(CRLF);
  }

  /** A line break in a caller's text would start a reply of the caller's making. */
  private line(type: string, text: string): void {
    this.out.bytes(Buffer.from(`${type}${text.replace(/[\r\n]/g, ' ')}\r\n`, 'latin1'));
  }

  /** What is too large to be worth copying stays a part of its own. */
  private bytes(bytes: Uint8Array): void {
    if (bytes.length <= SLAB_BYTES) {
      this.out.bytes(bytes);
      return;
    }
    noteGarbage(bytes.length);
    this.partBytes += this.out.length + bytes.length;
    if (this.out.length > 0) this.parts.push(this.out.take());
    this.parts.push(bytes);
  }
}
