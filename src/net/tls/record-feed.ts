// Left to itself, Node.js reads and decrypts all that a TLS client sends, and holds 160 KiB for one that waits with a
// body. So the records pass through here, and stay in the socket until there is room for what they hold.
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import { NO_BYTES } from '../../base/bytes.js';
import { noteGarbage } from '../../base/garbage.js';
import type { Permit } from '../../base/limiter.js';
import { paceBy, type Reader, readInSteps, SMALL_READ_BYTES } from '../intake.js';
import { writeNow } from '../write-now.js';
import type { RecordRoom } from './record-room.js';

const HEADER_BYTES = 5;
/** Node.js starts a connection with a buffer of 1 KiB. Once that has been full, it keeps one of 16 KiB besides. */
const PIECE_BYTES = 1000;
/** For a body this long, speed matters more than that buffer. */
const BULK_BYTES = 64 * 1024;
/** A record gives up its room once it has kept others waiting this long: while it arrives, or while it lies unused. */
const COUNTED_MS = { arriving: 1000, unused: 30_000 };
const ADDRESS_FIELDS = ['remoteAddress', 'remotePort', 'remoteFamily', 'localAddress', 'localPort'] as const;

type Done = (error?: Error | null) => void;

/** Stands between an accepted socket and the TLS socket over it. */
export class RecordFeed extends Duplex {
  socket!: Socket;
  private secure: TLSSocket | undefined;
  /** Without one, as under HTTP/2, whoever reads the TLS socket bounds its own memory. */
  private reader: Reader | undefined;
  private unfed: Uint8Array = NO_BYTES;
  private recordBytesLeft = 0;
  private permit: Permit | undefined;
  private cancelWait: (() => void) | undefined;

  constructor(
    accepted: Socket,
    private readonly room: RecordRoom,
  ) {
    super();
    readInSteps(accepted, (socket) => {
      this.socket = socket;
      return { onBytes: (bytes, length) => this.onBytes(bytes, length), roomBytes: () => this.roomBytes() };
    });
    const close = (): void => void this.destroy();
    this.socket.on('end', this.feed).on('error', close).on('close', close);
    this.on('resume', this.feed);
  }

  /** The feed under a TLS socket that is still open, if it has one. */
  static under(secure: TLSSocket): RecordFeed | undefined {
    const stream = (secure as { _handle?: { _parentWrap?: { stream?: unknown } } })._handle?._parentWrap?.stream;
    return stream instanceof RecordFeed ? stream : undefined;
  }

  /** Once the handshake is over. */
  attach(secure: TLSSocket): void {
    this.secure = secure;
    this.allowHalfOpen = true;
    // Node.js finds neither addresses nor options under a stream that is not a socket.
    for (const field of ADDRESS_FIELDS) Object.defineProperty(secure, field, { value: this.socket[field] });
    secure.setKeepAlive = (enable, delayMs) => {
      this.socket.setKeepAlive(enable, delayMs);
      return secure;
    };
    secure.on('resume', this.feed);
    paceBy(secure, this);
  }

  follow(reader: Reader): void {
    this.reader = reader;
  }

  get isHeldBack(): boolean {
    return this.cancelWait !== undefined;
  }

  override _read(): void {}

  override _write(bytes: Buffer, _encoding: string, done: Done): void {
    noteGarbage(bytes.length);
    if (writeNow(this.socket, bytes, done)) done();
  }

  override _final(done: Done): void {
    this.socket.end(done);
  }

  override _destroy(error: Error | null, done: Done): void {
    this.cancelWait?.();
    this.releaseRecord();
    this.socket.destroy();
    done(error);
  }

  private roomBytes(): number {
    return this.reader?.roomBytes() ?? (this.secure ? Infinity : 0);
  }

  private onBytes(bytes: Buffer, length: number): void {
    this.unfed = Buffer.concat([this.unfed, bytes.subarray(0, length)]);
    noteGarbage(length);
    this.feed();
  }

  private readonly feed = (): void => {
    while (this.readableFlowing && !this.destroyed && (this.recordBytesLeft > 0 || this.beginRecord())) {
      const pieceBytes = this.roomBytes() > BULK_BYTES ? Infinity : PIECE_BYTES;
      const piece = this.unfed.subarray(0, Math.min(this.recordBytesLeft, pieceBytes));
      if (piece.length === 0) break;
      this.unfed = piece.length === this.unfed.length ? NO_BYTES : this.unfed.subarray(piece.length);
      this.recordBytesLeft -= piece.length;
      this.push(piece);
      if (this.recordBytesLeft === 0) this.permit?.awaitClient(COUNTED_MS.unused, () => {});
    }
    if (this.destroyed) return;
    if (this.unfed.length >= HEADER_BYTES) this.socket.pause();
    else if (this.socket.readableEnded) this.push(null);
    else if (this.socket.isPaused()) this.socket.resume();
  };

  /** False if the next record is not here, or has to wait. */
  private beginRecord(): boolean {
    const { unfed, reader } = this;
    if (this.cancelWait || (reader && this.secure?.isPaused())) return false;
    this.releaseRecord();
    if (unfed.length < HEADER_BYTES) return false;
    const bytes = HEADER_BYTES + ((unfed[3] << 8) | unfed[4]);
    if (reader && bytes > SMALL_READ_BYTES) {
      const permit = this.room.tryTake(bytes, reader);
      if (!permit) {
        this.awaitRoom(bytes, reader);
        return false;
      }
      this.holdRecord(permit);
    }
    this.recordBytesLeft = bytes;
    return true;
  }

  private awaitRoom(bytes: number, reader: Reader): void {
    this.cancelWait = this.room.wait(bytes, reader, `${this.socket.remoteAddress} ${reader.tenant ?? ''}`, (permit) => {
      this.cancelWait = undefined;
      this.holdRecord(permit);
      this.recordBytesLeft = bytes;
      this.feed();
    });
  }

  private holdRecord(permit: Permit): void {
    this.permit = permit;
    permit.awaitClient(COUNTED_MS.arriving, () => {});
  }

  private releaseRecord(): void {
    this.permit?.release();
    this.permit = undefined;
  }
}
