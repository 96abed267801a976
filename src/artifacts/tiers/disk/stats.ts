export interface DiskStats {
  maxBytes: number;
  /** Files and uploads under way, in whole blocks of 4 KiB. */
  usedBytes: number;
  artifacts: number;
  /** Tombstones and purge marks. */
  marks: number;
  /** The memory that the index takes. */
  indexBytes: number;
  /** Artifacts opened from a file. This and the rest count up from the node's start. */
  hits: number;
  writes: number;
  failedWrites: number;
  bytesRead: number;
  bytesWritten: number;
  evictions: number;
  expired: number;
  damaged: number;
}
