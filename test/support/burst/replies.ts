// Splits the bytes of an HTTP/1.1 connection into replies, at far less cost than node:http's client.

export interface Reply {
  status: number;
  hasRetryAfter: boolean;
  body: Buffer;
}

const STATUS_AT = 'HTTP/1.1 '.length;

export class ReplyReader {
  /** The start of a head or of a chunk's size line, whose end has not come yet. */
  #unread: Buffer | undefined;
  #head: string | undefined;
  #isChunked = false;
  #pieces: Buffer[] = [];
  #bytesDue = 0;

  constructor(private readonly onReply: (reply: Reply) => void) {}

  push(chunk: Buffer): void {
    const input = this.#unread ? Buffer.concat([this.#unread, chunk]) : chunk;
    this.#unread = undefined;
    for (let at = 0; at < input.length; ) {
      const next = this.#step(input, at);
      if (next < 0) {
        this.#unread = input.subarray(at);
        return;
      }
      at = next;
    }
  }

  /** Gives the place after what it has read, or -1 if it needs more bytes. */
  #step(input: Buffer, at: number): number {
    if (this.#head === undefined) return this.#readHead(input, at);
    return this.#bytesDue > 0 ? this.#readBody(input, at) : this.#readChunkSize(input, at);
  }

  #readHead(input: Buffer, at: number): number {
    const end = input.indexOf('\r\n\r\n', at);
    if (end < 0) return -1;
    this.#head = input.toString('latin1', at, end);
    const length = /\ncontent-length: *(\d+)/i.exec(this.#head);
    this.#bytesDue = Number(length?.[1] ?? 0);
    this.#isChunked = !length && /\ntransfer-encoding: *chunked/i.test(this.#head);
    // With the head's last line break left over, every size line begins with one.
    if (this.#isChunked) return end + 2;
    if (this.#bytesDue === 0) this.#finish();
    return end + 4;
  }

  #readBody(input: Buffer, at: number): number {
    const piece = input.subarray(at, at + this.#bytesDue);
    this.#pieces.push(piece);
    this.#bytesDue -= piece.length;
    if (this.#bytesDue === 0 && !this.#isChunked) this.#finish();
    return at + piece.length;
  }

  #readChunkSize(input: Buffer, at: number): number {
    const end = input.indexOf('\r\n', at + 2);
    if (end < 0) return -1;
    this.#bytesDue = Number.parseInt(input.toString('latin1', at + 2, end), 16);
    if (this.#bytesDue > 0) return end + 2;
    if (end + 4 > input.length) return -1;
    this.#finish();
    return end + 4;
  }

  #finish(): void {
    const [head, pieces] = [this.#head as string, this.#pieces];
    this.#head = undefined;
    this.#pieces = [];
    const status = Number(head.slice(STATUS_AT, STATUS_AT + 3));
    const body = pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
    this.onReply({ status, hasRetryAfter: status !== 200 && /\nretry-after:/i.test(head), body });
  }
}
