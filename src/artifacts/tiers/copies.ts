import type { ArtifactRecord, SizeLimit, Stamp } from '../../store/types.js';

export type Awaitable<T> = T | Promise<T>;

/** Names one upload of an artifact: its version, and the node that chose that, which breaks a tie. */
export type Edition = Pick<Stamp, 'version' | 'origin'>;

export function compareEditions(left: Edition, right: Edition): number {
  if (left.version !== right.version) return left.version - right.version;
  if (left.origin === right.origin) return 0;
  return left.origin < right.origin ? -1 : 1;
}

export function isNewer(edition: Edition, held: Edition | undefined): boolean {
  return held === undefined || compareEditions(edition, held) > 0;
}

export interface LocalRecord extends ArtifactRecord {
  /** Its bytes would come from a file. */
  isOnDisk?: boolean;
}

/** This node cannot store anything now, and waiting will not help. The message is fit for a client. */
export class StorageError extends Error {}

/** A file or an object is not as it was written. */
export class DamageError extends Error {}

/** One version, which stays readable until `release` even if it is replaced or evicted. */
export interface OpenCopy {
  readonly record: LocalRecord;
  /** The pieces must not be used after `release`. Rejects if the copy turns out to be damaged. */
  read(start: number, end: number): Awaitable<Uint8Array[]>;
  release(): void;
}

export interface CopyWriter {
  /** False, with nothing written, if there is no room now. */
  write(bytes: Uint8Array): Awaitable<boolean>;
  /** Makes the copy readable, unless the node already holds one that is as new. */
  publish(stamp: Stamp): Awaitable<void>;
  /** Does nothing once the writer has ended. */
  discard(): void;
}

/** The artifacts that this node holds. Transfers reach them through this alone, wherever they are kept. */
export interface LocalCopies {
  /** Where a new copy goes. */
  readonly tier: 'memory' | 'disk';
  readonly sizeMax: number;
  /** Lower than `sizeMax` where the id's tenant has a smaller quota. */
  limitFor(id: string): SizeLimit;
  /** `isUse` counts a hit for the eviction policy. */
  stat(id: string, isUse: boolean): LocalRecord | undefined;
  /** `isOnlyCopy` has a file checked whole first, since no other node could take over if damage showed half-way. */
  open(id: string, isOnlyCopy?: boolean): Awaitable<OpenCopy | undefined>;
  /** Waits for room. */
  reserve(id: string, bytes: number, signal?: AbortSignal): Promise<CopyWriter>;
  /** Leaves a tombstone, unless what is held is as new. */
  putTombstone(id: string, stamp: Stamp): Awaitable<void>;
  /** For a tombstone that a client waits for: a lost artifact is a miss, but a lost tombstone brings one back. */
  flush?(id: string): Promise<void>;
  /** Drops the record, unless it is newer than `edition`. */
  forget(id: string, edition: Edition): Awaitable<void>;
  /** The ids of the partition's records, tombstones included. */
  ids(partition: number): string[];
  digest(partition: number): number;
  /** The highest version that this node may have evicted under the id. */
  evictedUpTo(id: string): number;
  /** False while a copy from another node should not push anything out. */
  hasRoomToCopy?(id: string, bytes: number): boolean;
  /** The listener is told when a damaged copy was dropped. */
  onDamage?(listener: (id: string) => void): void;
}

/** Copies the bytes out, and releases the copy. */
export async function readWhole(copy: OpenCopy): Promise<Uint8Array> {
  try {
    return Buffer.concat(await copy.read(0, copy.record.size));
  } finally {
    copy.release();
  }
}

/** Views of the bytes from `start` up to `end`, counted through all the pieces. */
export function rangeOf(pieces: readonly Uint8Array[], start: number, end: number): Uint8Array[] {
  const views: Uint8Array[] = [];
  let offset = 0;
  for (const piece of pieces) {
    if (offset >= end) break;
    if (offset + piece.length > start) views.push(piece.subarray(Math.max(0, start - offset), end - offset));
    offset += piece.length;
  }
  return views;
}
