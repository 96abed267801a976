/** Gives the next bytes, fewer only at the end of the file. They hold until the next call. */
export interface FileReader {
  read(bytes: number): Promise<Uint8Array>;
  close(): Promise<void>;
}

/** Where a node keeps its one snapshot file. A change is all or nothing, and outlives a power cut once it is done. */
export interface SnapshotFolder {
  /** CRC-32 of the bytes, continued from `previous`. */
  checksum(bytes: Uint8Array, previous: number): number;
  /** Undefined if there is no file. */
  open(): Promise<FileReader | undefined>;
  replace(pieces: Iterable<Uint8Array>): Promise<void>;
  /** These two block, since nothing may be served until they are done. */
  replaceNow(bytes: Uint8Array): void;
  removeNow(): void;
}
