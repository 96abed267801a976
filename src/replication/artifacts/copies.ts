import type { ArtifactRecord, ArtifactStore, Stamp } from '../../store/types.js';

export type Awaitable<T> = T | Promise<T>;

/** Names one version of an artifact. */
export type Edition = Pick<Stamp, 'version' | 'origin'>;

export function compareEditions(left: Edition, right: Edition): number {
  if (left.version !== right.version) return left.version - right.version;
  if (left.origin === right.origin) return 0;
  return left.origin < right.origin ? -1 : 1;
}

export function isNewer(edition: Edition, held: Edition | undefined): boolean {
  return held === undefined || compareEditions(edition, held) > 0;
}

/** One version, which stays readable until `release` even if it is replaced or evicted. */
export interface OpenCopy {
  readonly record: ArtifactRecord;
  /** The pieces must not be used after `release`. */
  read(start: number, end: number): Awaitable<Uint8Array[]>;
  release(): void;
}

export interface CopyWriter {
  /** False, with nothing written, if there is no room now. */
  write(bytes: Uint8Array): Awaitable<boolean>;
  /** Keeps what is held instead, if that is as new. */
  publish(stamp: Stamp): Awaitable<void>;
  /** Does nothing once the writer has ended. */
  discard(): void;
}

/** The artifacts that this node holds. Replication reaches them through this alone, wherever they are kept. */
export interface LocalCopies {
  readonly sizeMax: number;
  /** `isUse` counts a hit for the eviction policy. */
  stat(id: string, isUse: boolean): Awaitable<ArtifactRecord | undefined>;
  open(id: string): Awaitable<OpenCopy | undefined>;
  /** Waits its turn for room. */
  reserve(id: string, bytes: number, signal?: AbortSignal): Promise<CopyWriter>;
  /** Leaves the mark of a deletion, unless what is held is as new. */
  mark(id: string, stamp: Stamp): Awaitable<void>;
  /** Drops the record, unless it is newer than `edition`. */
  forget(id: string, edition: Edition): Awaitable<void>;
  /** The ids of the partition's records, marks included. */
  ids(partition: number): Awaitable<string[]>;
  digest(partition: number): number;
  /** The highest version that this node may have evicted under the id. */
  evictedUpTo(id: string): number;
}

export function memoryCopies(store: ArtifactStore): LocalCopies {
  return {
    sizeMax: store.sizeMax,
    stat(id, isUse) {
      const record = store.get(id);
      if (isUse && record?.live) store.touch(id);
      return record;
    },
    open(id) {
      const record = store.get(id);
      const blob = record?.live ? store.open(id) : undefined;
      if (!record || !blob) return undefined;
      return { record, read: (start, end) => blob.slices(start, end), release: () => blob.release() };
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
    mark(id, stamp) {
      if (isNewer(stamp, store.get(id))) store.mark(id, stamp);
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
