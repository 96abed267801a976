/** One node's counts since it started. */
export interface BucketCounters {
  hits: number;
  misses: number;
  /** Misses that the bucket could not be asked about. */
  skipped: number;
  readErrors: number;
  writeErrors: number;
  damaged: number;
  uploads: number;
  uploadedBytes: number;
  downloadedBytes: number;
  deletions: number;
  purges: number;
  /** Artifacts brought back into the cluster. */
  restored: number;
  /** Uploads given up, because the queue was full or the artifact had gone. */
  dropped: number;
}

export interface BucketStats extends BucketCounters {
  /** Changes that this node knows the bucket to lack. */
  queued: number;
  isAvailable: boolean;
}

export function newCounters(): BucketCounters {
  return {
    hits: 0,
    misses: 0,
    skipped: 0,
    readErrors: 0,
    writeErrors: 0,
    damaged: 0,
    uploads: 0,
    uploadedBytes: 0,
    downloadedBytes: 0,
    deletions: 0,
    purges: 0,
    restored: 0,
    dropped: 0,
  };
}
