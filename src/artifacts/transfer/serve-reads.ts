import { compareEditions, type OpenCopy, readWhole } from '../tiers/copies.js';
import type { ArtifactContext } from './context.js';
import { CHUNK_BYTES, toWire, type WireRecord } from './messages.js';

/** Look-ups share a connection with other small calls, so only this much of an artifact, and of a batch, rides along. */
export const INLINE_BYTES_MAX = 64 * 1024;
const BATCH_INLINE_BYTES_MAX = 1024 * 1024;

interface Reading {
  copy: OpenCopy;
  close(): void;
}

/** Answers other nodes' look-ups and reads from this node's copies. */
export function serveReads({ copies, handles, peers, runtime }: ArtifactContext): void {
  function keepOpen(handle: string, copy: OpenCopy): OpenCopy {
    // Several reads of one window may have opened the copy at once.
    const earlier = handles.get<Reading>(handle);
    if (earlier) copy.release();
    return (earlier ?? handles.add(handle, { copy, close: () => copy.release() })).copy;
  }

  peers.handle('stat', async ({ ids, bytesAbove }) => {
    const records: (WireRecord | null)[] = [];
    const nowMs = runtime.nowMs();
    let inlineBytes = 0;
    for (const [index, id] of ids.entries()) {
      const record = copies.stat(id, true);
      const isWanted = record?.live && record.version > (bytesAbove[index] ?? Infinity);
      const fits = isWanted && record.size <= Math.min(INLINE_BYTES_MAX, BATCH_INLINE_BYTES_MAX - inlineBytes);
      const copy = fits ? await copies.open(id) : undefined;
      if (copy && copy.record.size <= INLINE_BYTES_MAX) {
        inlineBytes += copy.record.size;
        records.push({ ...toWire(copy.record, nowMs), bytes: await readWhole(copy) });
      } else {
        copy?.release();
        records.push(record ? toWire(record, nowMs) : null);
      }
    }
    return records;
  });

  peers.handle('open', async ({ handle, id }) => {
    const opened = await copies.open(id);
    if (!opened) return null;
    if (opened.record.size <= CHUNK_BYTES) {
      return { record: toWire(opened.record, runtime.nowMs()), pieces: [await readWhole(opened)] };
    }
    const copy = keepOpen(handle, opened);
    return { record: toWire(copy.record, runtime.nowMs()), pieces: await copy.read(0, CHUNK_BYTES) };
  });

  peers.handle('read', async ({ handle, id, edition, start, end }) => {
    let copy = handles.get<Reading>(handle)?.copy;
    if (!copy) {
      const opened = await copies.open(id);
      copy = opened && keepOpen(handle, opened);
    }
    if (!copy || compareEditions(copy.record, edition) !== 0) return null;
    return copy.read(start, Math.min(end, start + CHUNK_BYTES));
  });
}
