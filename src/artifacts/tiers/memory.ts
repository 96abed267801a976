import type { ArtifactStore, Blob } from '../../store/types.js';
import { isNewer, type LocalCopies, rangeOf } from './copies.js';

/** The store finds an offset by walking from the start, so it is asked for this much at a time. */
const SPAN_BYTES = 16 * 1024 * 1024;
/** Below this, copying the pieces into one costs less than a system call for each. */
const PIECE_BYTES_MIN = 32 * 1024;

export function memoryCopies(store: ArtifactStore): LocalCopies {
  return {
    tier: 'memory',
    sizeMax: store.sizeMax,
    limitFor: (id) => store.limitFor(id),
    stat(id, isUse) {
      const record = store.get(id);
      if (isUse && record?.live) store.touch(id);
      return record;
    },
    open(id) {
      const record = store.get(id);
      const blob = record?.live ? store.open(id) : undefined;
      if (!record || !blob) return undefined;
      return { record, read: readerOf(blob), release: () => blob.release() };
    },
    async reserve(id, bytes, signal) {
      const writer = await store.reserve(id, bytes, signal);
      let ended = false;
      return {
        write: (chunk) => writer.write(chunk),
        publish(stamp) {
          ended = true;
          if (isNewer(stamp, store.get(id))) writer.publish(stamp);
          else writer.discard();
        },
        discard() {
          if (!ended) writer.discard();
          ended = true;
        },
      };
    },
    putTombstone(id, stamp) {
      if (isNewer(stamp, store.get(id))) store.putTombstone(id, stamp);
    },
    forget(id, edition) {
      const held = store.get(id);
      if (held && !isNewer(held, edition)) store.forget(id);
    },
    ids(partition) {
      const ids: string[] = [];
      store.scan(partition, (id) => ids.push(id));
      return ids;
    },
    digest: (partition) => store.digest(partition),
    evictedUpTo: (id) => store.evictedUpTo(id),
  };
}

function readerOf(blob: Blob): (start: number, end: number) => Uint8Array[] {
  let span = { start: 0, end: 0, views: [] as Uint8Array[] };
  return (start, end) => {
    if (start < span.start || end > span.end) {
      const spanEnd = Math.min(blob.size, Math.max(end, start + SPAN_BYTES));
      span = { start, end: spanEnd, views: blob.slices(start, spanEnd) };
    }
    const pieces = rangeOf(span.views, start - span.start, end - span.start);
    const isScattered = pieces.length > 2 && (end - start) / pieces.length < PIECE_BYTES_MIN;
    return isScattered ? [Buffer.concat(pieces)] : pieces;
  };
}
