import type { Runtime } from '../base/runtime.js';
import type { BucketTransfer } from './transfer/bucket/bucket.js';
import type { HeldArtifacts } from './transfer/held.js';
import { type ArtifactInfo, type ArtifactName, type ArtifactQuery, type Artifacts, idOf } from './types.js';

export interface ArtifactsOptions {
  held: HeldArtifacts;
  bucket?: BucketTransfer | undefined;
  ageMsMax?: number | undefined;
  runtime: Runtime;
}

/**
 * Looks on the nodes and then in the bucket, and sends changes to both. An artifact above the maximum age is a miss,
 * whichever tier it comes from and whatever the limit was when it was stored.
 */
export function createArtifacts({ held, bucket, ageMsMax, runtime }: ArtifactsOptions): Artifacts {
  const isYoung = ({ storedAtMs }: ArtifactInfo<unknown>): boolean =>
    ageMsMax === undefined || runtime.wallUs() / 1000 - storedAtMs < ageMsMax;
  const ifYoung = <T extends ArtifactInfo<unknown>>(info: T | undefined): T | undefined =>
    info && isYoung(info) ? info : undefined;

  return {
    sizeMax: held.sizeMax,
    async put(name, upload) {
      // The maximum age becomes its deadline too, so that its room comes back even if nobody asks for it.
      const info = await held.put(name, upload, { ageMsLeft: ageMsMax });
      // What has a TTL is scratch data, such as the parts of an upload, and stays out of the bucket.
      if (bucket && upload.ttlMs === undefined) await bucket.queueUpload(name, info.version);
      return info;
    },
    stat: async <Meta>(name: ArtifactName) =>
      ifYoung((await held.stat<Meta>(name)) ?? (await bucket?.stat<Meta>(name))),
    statScratch: (name) => held.stat(name),
    peek: async <Meta>(name: ArtifactName) =>
      ifYoung((await held.peek<Meta>(name)) ?? (await bucket?.peek<Meta>(name))),
    async open<Meta>(name: ArtifactName) {
      const artifact = (await held.open<Meta>(name)) ?? (await bucket?.open<Meta>(name));
      if (artifact && isYoung(artifact)) return artifact;
      artifact?.close();
      return undefined;
    },
    async delete(name) {
      // Otherwise an object that a fast clock has stamped would outrank the tombstone.
      await bucket?.observe(name);
      await held.delete(name);
      await bucket?.queueRemoval('delete', name);
    },
    lock: (name, signal) => held.locks.lock(idOf(name), signal),
    async list<Meta>(query: ArtifactQuery) {
      const page = await held.listing.list<Meta>(query);
      return { ...page, artifacts: page.artifacts.filter(isYoung) };
    },
    async purge(tenant, kind, team) {
      await held.purges.purge({ tenant, kind, team });
      await bucket?.queueRemoval('purge', { tenant, kind, team, key: '' });
    },
  };
}
