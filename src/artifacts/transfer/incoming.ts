import { tenantOf } from '../../base/ids.js';
import type { Permit } from '../../base/limiter.js';
import { ignore, sleep } from '../../base/runtime.js';
import type { Stamp } from '../../store/types.js';
import { type CopyWriter, StorageError } from '../tiers/copies.js';
import type { ArtifactContext } from './context.js';
import { type RoomRequest, WINDOW_CHUNKS } from './messages.js';

const ROOM_RETRY_MS = 20;

interface Chunk {
  bytes: Uint8Array;
  written: Promise<boolean>;
  settle: (isWritten: boolean) => void;
}

/** One artifact on its way into this node. Each step may be asked for twice, and gives false if it cannot be done. */
export class Incoming {
  /** Set if this node could not store the bytes. */
  failure: StorageError | undefined;
  private readonly closing = new AbortController();
  private writer: CopyWriter | undefined;
  private reserved: Promise<void> | undefined;
  private published: Promise<boolean> | undefined;
  private claimed: Promise<void> | undefined;
  private readonly claims: Permit[] = [];
  private loanBytes = 0;
  private writtenBytes = 0;
  /** By offset, since they may come out of order. */
  private readonly chunks = new Map<number, Chunk>();
  private isWriting = false;

  constructor(
    private readonly context: ArtifactContext,
    readonly id: string,
  ) {}

  /** For a loan, `bytes` is all that the upload may then have sent. */
  async admit(admission: RoomRequest, bytes: number): Promise<boolean> {
    const { room } = this.context;
    if (admission === 'sized' && bytes > this.sizeMax) return false;
    if (admission !== 'loan') {
      this.claimed ??= this.claim(Math.min(bytes, this.sizeMax));
      await this.claimed;
    } else if (bytes > this.loanBytes) {
      // A quota has no part set aside for loans.
      if (room.quotaClaims(this.id) || bytes > room.loans.capacity) return false;
      if (!room.loans.tryTake(bytes - this.loanBytes)) return false;
      this.loanBytes = bytes;
    }
    return this.reserve(admission === 'sized' ? bytes : 0);
  }

  /** Takes memory without a claim, which is safe for an upload that holds nothing elsewhere while it waits. */
  async reserve(bytes: number): Promise<boolean> {
    const { signal } = this.closing;
    this.reserved ??= this.context.copies.reserve(this.id, bytes, signal).then((writer) => {
      if (signal.aborted) writer.discard();
      else this.writer = writer;
    });
    await this.reserved;
    return this.writer !== undefined || this.published !== undefined;
  }

  /** `bytes` must stay unchanged until this settles. */
  async write(offset: number, bytes: Uint8Array): Promise<boolean> {
    if (this.published) return offset + bytes.length <= this.writtenBytes;
    if (!this.writer || offset + bytes.length > this.sizeMax) return false;
    if (offset + bytes.length <= this.writtenBytes) return true;
    let chunk = this.chunks.get(offset);
    if (!chunk) {
      if (this.chunks.size > WINDOW_CHUNKS) return false;
      let settle: Chunk['settle'] = ignore;
      const written = new Promise<boolean>((resolve) => {
        settle = resolve;
      });
      chunk = { bytes, written, settle };
      this.chunks.set(offset, chunk);
      if (!this.isWriting) this.writeInOrder().catch((error) => this.fail(error));
    }
    return chunk.written;
  }

  async publish(size: number, stamp: Stamp): Promise<boolean> {
    const { writer } = this;
    if (writer && this.writtenBytes === size) {
      this.writer = undefined;
      this.published = this.publishWith(writer, stamp);
    }
    return this.published ?? false;
  }

  private async publishWith(writer: CopyWriter, stamp: Stamp): Promise<boolean> {
    try {
      await writer.publish(stamp);
      this.context.writeBackoff.noteStored(this.writtenBytes);
      return true;
    } catch (error) {
      this.fail(error);
      return false;
    }
  }

  close(): void {
    // The reason is given because making the default one, with its stack, costs more than a small upload.
    this.closing.abort('the upload has ended');
    this.writer?.discard();
    this.writer = undefined;
    for (const chunk of this.chunks.values()) chunk.settle(false);
    this.chunks.clear();
    this.repayLoan();
    for (const claim of this.claims.splice(0)) claim.release();
  }

  private get sizeMax(): number {
    return this.context.room.limitFor(this.id).sizeMax;
  }

  private async claim(bytes: number): Promise<void> {
    const { room } = this.context;
    for (const limiter of [room.quotaClaims(this.id), room.claims]) {
      if (!limiter) continue;
      const claim = await limiter.take(bytes, tenantOf(this.id), this.closing.signal);
      if (this.closing.signal.aborted) claim.release();
      else this.claims.push(claim);
    }
    this.repayLoan();
  }

  private repayLoan(): void {
    this.context.room.loans.release(this.loanBytes);
    this.loanBytes = 0;
  }

  private async writeInOrder(): Promise<void> {
    this.isWriting = true;
    for (;;) {
      const chunk = this.chunks.get(this.writtenBytes);
      if (!chunk || !this.writer) break;
      if (await this.writer.write(chunk.bytes)) {
        this.chunks.delete(this.writtenBytes);
        this.writtenBytes += chunk.bytes.length;
        chunk.settle(true);
      } else if (this.writtenBytes + chunk.bytes.length > this.sizeMax) {
        // The quota was lowered meanwhile.
        this.close();
      } else {
        // This upload has claimed the room, but an evicted artifact still takes it until its last download ends.
        await sleep(this.context.runtime, ROOM_RETRY_MS);
      }
    }
    this.isWriting = false;
  }

  private fail(error: unknown): void {
    if (error instanceof StorageError) {
      this.failure = error;
      const chunkBytes = this.chunks.get(this.writtenBytes)?.bytes.length ?? 0;
      this.context.writeBackoff.noteRefused(this.writtenBytes + chunkBytes);
    } else {
      this.context.log.error({ err: error }, 'an artifact could not be written');
    }
    this.close();
  }
}
