/** One node's counts since it started. */
export const newCounters = () => ({
  hits: 0,
  misses: 0,
  /** Misses that the bucket could not be asked about. */
  skipped: 0,
  readErrors: 0,
  writeErrors: 0,
  damaged: 0,
  uploads: 0,
  uploadedBytes: 0,
  downloadedBytes: 0,
  deletions: 0,
  purges: 0,
  /** Artifacts brought back into the cluster. */
  restored: 0,
  /** Uploads given up, because the queue was full or the artifact had gone. */
  dropped: 0,
});

export type BucketCounters = ReturnType<typeof newCounters>;

export interface BucketStats extends BucketCounters {
  /** Changes that this node knows the bucket to lack. */
  queued: number;
  isAvailable: boolean;
}
