import { LRUCache } from 'lru-cache';
import { ignore, nextTurn, type Runtime } from '../../../base/runtime.js';
import type { ArtifactStore } from '../../../store/types.js';
import { type CopyWriter, compareEditions, type Edition, type LocalCopies, type OpenCopy } from '../copies.js';
import { memoryCopies } from '../memory.js';
import type { Disk } from './disk.js';

/** A larger artifact would push too much else out of memory, and always streams from its file. */
const MEMORY_SHARE_MAX = 1 / 8;
const DAMAGED_IDS_MAX = 1000;

/** Memory in front of disk. The disk says what this node holds; memory keeps what was read lately. */
export function tieredCopies(store: ArtifactStore, disk: Disk, runtime: Runtime): LocalCopies {
  const memory = memoryCopies(store);
  const warming = new Set<string>();
  const damagedIds = new LRUCache<string, true>({ max: DAMAGED_IDS_MAX });
  let onDamage: (id: string) => void = ignore;

  disk.onRemoval(({ id }, isDamaged) => {
    store.forget(id);
    if (!isDamaged) return void damagedIds.delete(id);
    damagedIds.set(id, true);
    onDamage(id);
  });

  const isSame = (held: Edition | undefined, edition: Edition): boolean =>
    held !== undefined && compareEditions(held, edition) === 0;

  /** A read does not queue for memory. */
  async function reserveNow(id: string, bytes: number): Promise<CopyWriter | undefined> {
    const giveUp = new AbortController();
    void nextTurn(runtime).then(() => giveUp.abort('there is no room now'));
    return memory.reserve(id, bytes, giveUp.signal).catch(() => undefined);
  }

  /** Fills memory with what the caller reads, if it reads all of it in order. */
  async function warm(id: string, copy: OpenCopy): Promise<OpenCopy> {
    const { record } = copy;
    if (warming.has(id) || record.size > store.limitFor(id).sizeMax * MEMORY_SHARE_MAX) return copy;
    warming.add(id);
    let writer = await reserveNow(id, record.size);
    let filledBytes = 0;
    let reading: Promise<unknown> = Promise.resolve();
    async function read(start: number, end: number): Promise<Uint8Array[]> {
      const pieces = await copy.read(start, end);
      if (!writer || start !== filledBytes) return pieces;
      for (const piece of pieces) if (writer.write(piece)) filledBytes += piece.length;
      if (filledBytes === record.size && isSame(disk.catalog.get(id), record)) {
        writer.publish(record);
        writer = undefined;
      }
      return pieces;
    }
    return {
      record,
      read(start, end) {
        // Another node asks for several chunks at once, but memory must be filled in order.
        const pieces = reading.then(() => read(start, end));
        reading = pieces.catch(ignore);
        return pieces;
      },
      release() {
        writer?.discard();
        writer = undefined;
        warming.delete(id);
        copy.release();
      },
    };
  }

  return {
    tier: 'disk',
    sizeMax: disk.roomBytes,
    // A quota is for memory alone.
    limitFor: () => ({ sizeMax: disk.roomBytes, quotaBytes: undefined }),
    stat(id, isUse) {
      const record = disk.stat(id, isUse);
      if (!record?.live || !isSame(store.get(id), record)) return record;
      if (isUse) store.touch(id);
      return { ...record, isOnDisk: false };
    },
    async open(id, isOnlyCopy) {
      const record = disk.stat(id, false);
      if (record?.live && isSame(store.get(id), record)) return memory.open(id);
      const copy = await disk.open(id, isOnlyCopy);
      return copy && warm(id, copy);
    },
    reserve: async (id) => disk.writer(id),
    putTombstone: (id, stamp) => disk.putTombstone(id, stamp),
    flush: (id) => disk.flush(id),
    forget: (id, edition) => disk.forget(id, edition),
    ids: (partition) => disk.catalog.ids(partition),
    digest: (partition) => disk.catalog.digest(partition),
    // A damaged copy was not this node's choice to drop, so repair may always bring it back.
    evictedUpTo: (id) => (damagedIds.has(id) ? 0 : disk.catalog.evictedUpTo(id)),
    hasRoomToCopy: (id, bytes) => damagedIds.has(id) || disk.hasRoomToCopy(bytes),
    onDamage(listener) {
      onDamage = listener;
    },
  };
}
