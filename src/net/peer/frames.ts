import { Packr, RESERVE_START_SPACE } from 'msgpackr';
import { ByteWriter } from '../../base/bytes.js';
import { noteGarbage } from '../../base/garbage.js';
import { batchPayloadBytes, isBatchPayload, readBatchPayload, writeBatchPayload } from './batch-payload.js';

/** A frame is the payload's length (4 bytes), its kind (1), its call's id (4), and then the msgpack payload. */
const FRAME_HEADER_BYTES = 9;

export const FrameKind = {
  /** `[method, body]` */
  request: 1,
  /** The body. */
  reply: 2,
  /** `[reason, message]` */
  failure: 3,
  heartbeat: 4,
} as const;

export interface Frame {
  kind: number;
  callId: number;
  /** Holds the payload from `start` to `end`. Undefined if the payload was over the limit and so was skipped. */
  source: Buffer | undefined;
  start: number;
  end: number;
}

const PACK_BUFFER_BYTES = 16 * 1024;
/** Large values travel in messages of few parts, so the search for them stops early. */
const SEARCH = { depth: 3, elements: 128 };
const EMPTY: Buffer = Buffer.alloc(0);

const packr = new Packr({
  useRecords: false,
  mapsAsObjects: true,
  encodeUndefinedAsNil: true,
  variableMapSize: true,
  int64AsType: 'number',
  structuredClone: false,
});

const out = new ByteWriter();

/** Copies the payload into a frame. Throws if it cannot be packed or is over the limit. */
export function encodeFrame(kind: number, callId: number, payload: unknown, payloadBytesMax: number): Buffer {
  if (isBatchPayload(payload) && batchPayloadBytes(payload) <= payloadBytesMax) {
    out.u32(batchPayloadBytes(payload));
    out.u8(kind);
    out.u32(callId);
    writeBatchPayload(out, payload);
    return out.take();
  }
  // Left to itself, msgpackr would grow its buffer to four times the size.
  const binaryBytes = binaryBytesIn(payload, SEARCH.depth);
  if (binaryBytes > PACK_BUFFER_BYTES) packr.useBuffer(Buffer.allocUnsafeSlow(binaryBytes + PACK_BUFFER_BYTES));
  const frame = packr.pack(payload, RESERVE_START_SPACE | FRAME_HEADER_BYTES);
  const payloadBytes = frame.length - FRAME_HEADER_BYTES;
  // msgpackr never shrinks its buffer, so one large value would make every later frame pin megabytes.
  if (payloadBytes > PACK_BUFFER_BYTES) packr.useBuffer(Buffer.allocUnsafeSlow(PACK_BUFFER_BYTES));
  noteGarbage(frame.length);
  if (payloadBytes > payloadBytesMax) {
    throw new RangeError(`a message of ${payloadBytes} bytes is over the limit of ${payloadBytesMax}`);
  }
  frame.writeUInt32BE(payloadBytes, 0);
  frame[4] = kind;
  frame.writeUInt32BE(callId, 5);
  return frame;
}

function binaryBytesIn(part: unknown, depth: number): number {
  if (typeof part !== 'object' || part === null) return 0;
  if (part instanceof Uint8Array) return part.length;
  if (depth === 0) return 0;
  const children: unknown[] = Array.isArray(part) ? part : Object.values(part);
  if (children.length > SEARCH.elements) return 0;
  let bytes = 0;
  for (const child of children) bytes += binaryBytesIn(child, depth - 1);
  return bytes;
}

/** Bytes in the result are views of the frame. Throws if the payload was skipped or is malformed. */
export function decodePayload({ source, start, end }: Frame): unknown {
  if (source === undefined) throw new RangeError(`a message of ${end - start} bytes is over the receiver's limit`);
  if (start === end) throw new RangeError('the message is empty');
  return readBatchPayload(source, start, end) ?? packr.unpack(source, { start, end });
}

/** Reads the header at `offset`. The payload may not have arrived yet. */
export function frameAt(source: Buffer, offset: number): Frame {
  const start = offset + FRAME_HEADER_BYTES;
  const end = start + source.readUInt32BE(offset);
  return { kind: source[offset + 4], callId: source.readUInt32BE(offset + 5), source, start, end };
}

/** Cuts a byte stream into frames. A frame inside one chunk is not copied, and any other is copied once. */
export class FrameReader {
  private readonly chunks: Buffer[] = [];
  private chunk = EMPTY;
  private offset = 0;
  private readonly header = Buffer.alloc(FRAME_HEADER_BYTES);
  private partial: Frame | undefined;
  /** How much has arrived of the partial frame's payload or, without one, of the header. */
  private filledBytes = 0;

  constructor(private readonly payloadBytesMax: number) {}

  push(chunk: Buffer): void {
    this.chunks.push(chunk);
    // Once as it came, and once more if it is copied into a frame.
    noteGarbage(2 * chunk.length);
  }

  /** The next whole frame, or undefined until more bytes are pushed. */
  next(): Frame | undefined {
    for (;;) {
      if (this.offset === this.chunk.length) {
        this.chunk = this.chunks.shift() ?? EMPTY;
        this.offset = 0;
        if (this.chunk === EMPTY) return undefined;
      }
      const frame = this.takeWhole() ?? this.takePiece();
      if (frame !== undefined) return frame;
    }
  }

  private takeWhole(): Frame | undefined {
    if (this.partial !== undefined || this.filledBytes > 0) return undefined;
    if (this.chunk.length - this.offset < FRAME_HEADER_BYTES) return undefined;
    const frame = frameAt(this.chunk, this.offset);
    if (frame.end > this.chunk.length || frame.end - frame.start > this.payloadBytesMax) return undefined;
    this.offset = frame.end;
    return frame;
  }

  private takePiece(): Frame | undefined {
    if (this.partial === undefined) {
      if (!this.fill(this.header, FRAME_HEADER_BYTES)) return undefined;
      const { kind, callId, start, end } = frameAt(this.header, 0);
      const bytes = end - start;
      const source = bytes > this.payloadBytesMax ? undefined : Buffer.allocUnsafe(bytes);
      this.partial = { kind, callId, source, start: 0, end: bytes };
    }
    const frame = this.partial;
    if (!this.fill(frame.source, frame.end)) return undefined;
    this.partial = undefined;
    return frame;
  }

  private fill(target: Buffer | undefined, totalBytes: number): boolean {
    const bytes = Math.min(totalBytes - this.filledBytes, this.chunk.length - this.offset);
    if (target !== undefined) this.chunk.copy(target, this.filledBytes, this.offset, this.offset + bytes);
    this.offset += bytes;
    this.filledBytes += bytes;
    if (this.filledBytes < totalBytes) return false;
    this.filledBytes = 0;
    return true;
  }
}
