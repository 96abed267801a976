import { UnavailableError } from '../../base/errors.js';
import { ignore } from '../../base/runtime.js';
import type { Member } from '../../cluster/types.js';
import { compareEditions, type Edition, rangeOf } from '../tiers/copies.js';
import type { ArtifactContext } from './context.js';
import { CHUNK_BYTES, WINDOW_CHUNKS, type WireRecord } from './messages.js';

/** Shared among the downloads through one node, so that many of them fetch less far ahead. */
const AHEAD_CHUNKS_MAX = 32;

/** One version of an artifact, read from other nodes. When its source fails, it carries on from the next. */
export class Download {
  /** Closes the handle on the first of `sources`. */
  private endHold: (() => void) | undefined;

  private constructor(
    private readonly context: ArtifactContext,
    private readonly id: string,
    private readonly handle: string,
    readonly record: WireRecord,
    private firstChunk: Uint8Array[],
    private readonly sources: Member[],
  ) {
    context.downloads.add(this);
    if (record.size > CHUNK_BYTES) this.holdSource();
  }

  /**
   * Opens the first copy that is at least as new as `oldest`. Gives 'gone' if every source says that it has none,
   * and 'unreachable' if one did not say.
   */
  static async open(
    context: ArtifactContext,
    id: string,
    oldest: Edition,
    sources: readonly Member[],
  ): Promise<Download | 'gone' | 'unreachable'> {
    const { peers } = context;
    const handle = peers.newHandle();
    let failure: 'gone' | 'unreachable' = 'gone';
    for (const [index, source] of sources.entries()) {
      const reply = await peers.call(source, 'open', { handle, id }).catch(() => undefined);
      if (reply === undefined) failure = 'unreachable';
      if (!reply) continue;
      if (compareEditions(reply.record, oldest) >= 0) {
        return new Download(context, id, handle, reply.record, reply.pieces, sources.slice(index));
      }
      peers.call(source, 'end', { handle }).catch(ignore);
    }
    return failure;
  }

  async *chunks(start: number, end: number): AsyncGenerator<Uint8Array> {
    const window: Promise<Uint8Array[]>[] = [];
    let askedUpTo = start;
    // The first chunk came with the opening. For a short artifact, a `read` would open a handle that nothing closes.
    if (start < CHUNK_BYTES) {
      window.push(Promise.resolve(rangeOf(this.firstChunk, start, end)));
      askedUpTo = CHUNK_BYTES;
    }
    this.firstChunk = [];
    for (;;) {
      const windowChunks = Math.min(WINDOW_CHUNKS, Math.ceil(AHEAD_CHUNKS_MAX / this.context.downloads.size));
      for (; window.length < windowChunks && askedUpTo < end; askedUpTo += CHUNK_BYTES) {
        const pieces = this.read(askedUpTo, Math.min(end, askedUpTo + CHUNK_BYTES));
        // Its failure is seen when it is awaited, or does not matter because the reader has gone.
        pieces.catch(ignore);
        window.push(pieces);
      }
      const next = window.shift();
      if (!next) return;
      yield* await next;
    }
  }

  close(): void {
    this.context.downloads.delete(this);
    this.sources.length = 0;
    this.holdSource();
  }

  private async read(start: number, end: number): Promise<Uint8Array[]> {
    const { version, origin } = this.record;
    const request = { handle: this.handle, id: this.id, edition: { version, origin }, start, end };
    for (let source = this.sources[0]; source; source = this.sources[0]) {
      const pieces = await this.context.peers.call(source, 'read', request).catch(() => null);
      if (pieces) return pieces;
      // Another read of the window may have moved on already.
      if (this.sources[0] !== source) continue;
      this.sources.shift();
      this.holdSource();
    }
    throw new UnavailableError('every node that held this version of the artifact was lost while it was read');
  }

  private holdSource(): void {
    this.endHold?.();
    const [source] = this.sources;
    this.endHold = source && this.context.peers.hold(source, this.handle);
  }
}
