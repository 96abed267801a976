import type { HeldArtifacts } from '../../types.js';
import { objectKeyOf, purgeKeyOf, scopePrefixOf } from './object-format.js';
import type { Objects } from './objects.js';
import type { Change } from './queue.js';
import type { BucketCounters } from './stats.js';

const SWEEP_WIDTH = 8;
const NO_CONTENTS = { storedAtMs: 0, size: 0, meta: null };

/** Carries out changes in the bucket. Each can be repeated, and none replaces a newer object. */
export class BucketWriter {
  constructor(
    private readonly held: HeldArtifacts,
    private readonly objects: Objects,
    private readonly counters: BucketCounters,
  ) {}

  /** False if the artifact to upload is on no node that answers. */
  async apply(change: Change): Promise<boolean> {
    if (change.type === 'purge') {
      await this.purge(change);
      return true;
    }
    const { header, expected, isForeign } = await this.objects.look(objectKeyOf(change));
    if (header && header.fields.version >= change.version) return true;
    // A later release may have written it after this change. Only a deletion is worth that risk.
    if (isForeign && change.type === 'put') return true;
    const artifact = await this.held.open(change);
    try {
      if (artifact && artifact.version >= change.version) {
        const { version, storedAtMs, size, meta } = artifact;
        await this.objects.write(
          { ...change, type: 'artifact', version, storedAtMs, size, meta },
          artifact.chunks(),
          expected,
        );
        this.counters.uploads++;
        this.counters.uploadedBytes += size;
        return true;
      }
    } finally {
      artifact?.close();
    }
    const isDeletion = change.type === 'delete';
    if (isDeletion || header?.fields.type === 'artifact') {
      // What an overwrite replaced must go even if the new artifact is lost. Should that turn up, it is still newer.
      const version = isDeletion ? change.version : change.version - 1;
      await this.objects.write({ ...change, type: 'deletion', version, ...NO_CONTENTS }, undefined, expected);
      this.counters.deletions++;
    }
    return isDeletion || (await this.held.newestVersion(change)) > change.version;
  }

  /** The mark hides the artifacts at once. Removing them only gives the room back. */
  private async purge(change: Change): Promise<void> {
    const { header, expected } = await this.objects.look(purgeKeyOf(change));
    if (!header || header.fields.version < change.version) {
      await this.objects.write({ ...change, type: 'purge', ...NO_CONTENTS }, undefined, expected);
    }
    const keys = this.objects.client.list(scopePrefixOf(change));
    const sweep = async (): Promise<void> => {
      for await (const key of keys) {
        if (!/\/[0-9a-f]{64}$/.test(key)) continue;
        const fields = (await this.objects.look(key)).header?.fields;
        if (fields && fields.version <= change.version) await this.objects.client.delete(key);
      }
    };
    await Promise.all(Array.from({ length: SWEEP_WIDTH }, sweep));
    this.counters.purges++;
  }
}
