import { join } from 'node:path';
import type { Log } from '../../../base/log.js';
import type { Runtime } from '../../../base/runtime.js';
import { Objects } from './objects.js';
import { ChangeQueue } from './queue.js';
import { S3Client, type S3Options } from './s3-client.js';
import { newCounters } from './stats.js';

export type BucketTier = ReturnType<typeof openBucket>;

/** Without a `diskPath` the queue is in memory only. Throws a `SettingError` if the one on disk cannot be read. */
export function openBucket(s3: S3Options, diskPath: string | undefined, runtime: Runtime, log: Log) {
  const counters = newCounters();
  const queue = new ChangeQueue(diskPath === undefined ? undefined : join(diskPath, 'bucket-queue'), log);
  const objects = new Objects(new S3Client(s3), counters, runtime, log);
  log.info(
    { url: s3.url, region: s3.region, credentials: s3.credentials.name, queued: queue.size },
    'keeping artifacts in a bucket',
  );
  objects.breaker.check();
  function close(): void {
    objects.breaker.close();
    objects.client.close();
    queue.close();
  }
  return { objects, queue, counters, timeoutMs: s3.timeoutMs, close };
}
