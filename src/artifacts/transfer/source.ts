import type { Member } from '../../cluster/types.js';
import { compareEditions, type Edition, type OpenCopy } from '../tiers/copies.js';
import type { ArtifactInfo, OpenArtifact } from '../types.js';
import type { ArtifactContext } from './context.js';
import { Download } from './download.js';
import type { Located } from './lookup.js';
import { CHUNK_BYTES, toWire, type WireRecord } from './messages.js';

const MEMORY_READ_BYTES = 1024 * 1024;

/** The bytes of one version of an artifact, wherever they are. */
interface Source {
  chunks(start: number, end: number): AsyncIterator<Uint8Array> | Iterator<Uint8Array>;
  /** Call it once. */
  close(): void;
}

type HeldSource = Source & { readonly record: WireRecord };

export function toOpenArtifact<Meta>(info: ArtifactInfo<Meta>, source: Source): OpenArtifact<Meta> {
  let isOpen = true;
  return {
    ...info,
    async *chunks(start = 0, end = info.size) {
      const pieces = source.chunks(start, Math.min(end, info.size));
      // Once closed, the memory behind the pieces may hold something else.
      while (isOpen) {
        const piece = await pieces.next();
        if (piece.done) return;
        if (isOpen && piece.value.length > 0) yield piece.value;
      }
      throw new Error('the artifact was closed while it was read');
    },
    close() {
      if (isOpen) source.close();
      isOpen = false;
    },
  };
}

/** Opens the nearest copy that is at least as new as the one that was located. */
export async function openSource(
  context: ArtifactContext,
  id: string,
  located: Located,
): Promise<HeldSource | undefined> {
  const { record, isLocal, holders } = located;
  const copy = isLocal ? await context.copies.open(id, holders.length === 0) : undefined;
  if (copy && compareEditions(copy.record, record) >= 0) return localSource(context, id, copy, holders);
  copy?.release();
  const { bytes } = record;
  if (bytes) return { record, chunks: (start, end) => [bytes.subarray(start, end)].values(), close() {} };
  return download(context, id, record, holders);
}

async function download(context: ArtifactContext, id: string, oldest: Edition, holders: Member[]) {
  // An owner that was too slow for the look-up may have the same version, should the holders fail.
  const spares = context.peers.otherOwners(id).filter((owner) => !holders.some((holder) => holder.id === owner.id));
  const opened = await Download.open(context, id, oldest, [...holders, ...spares]);
  return opened instanceof Download ? opened : undefined;
}

/** Carries on from another node if the copy turns out to be damaged. */
function localSource(context: ArtifactContext, id: string, copy: OpenCopy, holders: Member[]): HeldSource {
  let isClosed = false;
  // A reader may stop at any chunk without ending the generator, so `close` has to reach this.
  let fallback: Download | undefined;
  return {
    record: toWire(copy.record, context.runtime.nowMs()),
    async *chunks(start, end) {
      // What comes from a file takes memory of its own.
      const stepBytes = copy.record.isOnDisk ? CHUNK_BYTES : MEMORY_READ_BYTES;
      let offset = start;
      try {
        while (offset < end) {
          const stepEnd = Math.min(end, offset - (offset % stepBytes) + stepBytes);
          for (const piece of await copy.read(offset, stepEnd)) yield piece;
          offset = stepEnd;
        }
      } catch (error) {
        fallback = isClosed ? undefined : await download(context, id, copy.record, holders);
        if (fallback && !isClosed && compareEditions(fallback.record, copy.record) === 0) {
          return yield* fallback.chunks(offset, end);
        }
        fallback?.close();
        throw error;
      }
    },
    close() {
      isClosed = true;
      fallback?.close();
      copy.release();
    },
  };
}
