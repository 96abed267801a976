// Carries out changes in the bucket. Each can be repeated, and none replaces a newer object.
import type { Change } from '../../tiers/bucket/journal.js';
import { objectKeyOf, purgeKeyOf, scopePrefixOf } from '../../tiers/bucket/object-format.js';
import type { BucketContext } from './context.js';

const SWEEP_WIDTH = 8;
const NO_CONTENTS = { storedAtMs: 0, size: 0, meta: null };

/** False if the artifact to upload is on no node that answers. */
export async function writeChange(context: BucketContext, change: Change): Promise<boolean> {
  const { held, objects, counters } = context;
  if (change.type === 'purge') {
    await purge(context, change);
    return true;
  }
  const { header, expected, isForeign } = await objects.look(objectKeyOf(change));
  if (header && header.fields.version >= change.version) return true;
  // Its format is a later release's, so its version is unknown and may be newer. Only a deletion overwrites it.
  if (isForeign && change.type === 'put') return true;
  const artifact = await held.open(change);
  try {
    if (artifact && artifact.version >= change.version) {
      const { version, storedAtMs, size, meta } = artifact;
      await objects.write(
        { ...change, type: 'artifact', version, storedAtMs, size, meta },
        artifact.chunks(),
        expected,
      );
      counters.uploads++;
      counters.uploadedBytes += size;
      return true;
    }
  } finally {
    artifact?.close();
  }
  const isDeletion = change.type === 'delete';
  if (isDeletion || header?.fields.type === 'artifact') {
    // An upload whose bytes are lost must still remove the object that it replaces. The deletion is one version below
    // the upload, which so wins if its bytes turn up.
    const version = isDeletion ? change.version : change.version - 1;
    await objects.write({ ...change, type: 'deletion', version, ...NO_CONTENTS }, undefined, expected);
    counters.deletions++;
  }
  return isDeletion || (await held.newestVersion(change)) > change.version;
}

/** The purge mark hides the artifacts at once. Removing them only gives the room back. */
async function purge({ objects, counters }: BucketContext, change: Change): Promise<void> {
  const { header, expected } = await objects.look(purgeKeyOf(change));
  if (!header || header.fields.version < change.version) {
    await objects.write({ ...change, type: 'purge', ...NO_CONTENTS }, undefined, expected);
  }
  const keys = objects.client.list(scopePrefixOf(change), purgeKeyOf(change));
  const sweep = async (): Promise<void> => {
    for await (const key of keys) {
      if (!/\/[0-9a-f]{64}$/.test(key)) continue;
      const fields = (await objects.look(key)).header?.fields;
      if (fields && fields.version <= change.version) await objects.client.delete(key);
    }
  };
  await Promise.all(Array.from({ length: SWEEP_WIDTH }, sweep));
  counters.purges++;
}
