import { Limiter } from '../../../base/limiter.js';
import { type Header, objectKeyOf, purgeKeyOf } from '../../tiers/bucket/object-format.js';
import type { StoredObject } from '../../tiers/bucket/objects.js';
import { changeIdOf } from '../../tiers/bucket/queue.js';
import { BucketError, limited } from '../../tiers/bucket/s3-http.js';
import type { ArtifactName } from '../../types.js';
import type { BucketContext } from './context.js';

const LOOKS_MAX = 64;
const RESTORES_MAX = 4;
const RESTORES_WAITING_MAX = 1024;

export type Found = StoredObject & { header: Header };

/** Finds in the bucket what the cluster lacks, and brings it back. */
export class BucketReader {
  private readonly looks: Limiter;
  /** By the object's key. */
  private readonly restoring = new Set<string>();
  private readonly waiting = new Map<string, ArtifactName>();

  constructor(private readonly context: BucketContext) {
    this.looks = new Limiter(context.runtime, { capacity: LOOKS_MAX });
  }

  /** Whatever is wrong with the bucket, it answers within the time-out, with a miss. */
  async find(name: ArtifactName, wantsBlock: boolean): Promise<Found | undefined> {
    const { counters } = this.context;
    const found = await this.bounded(name.tenant, () => this.look(name, wantsBlock));
    if (found === 'skipped') {
      counters.skipped++;
      return undefined;
    }
    counters[found ? 'hits' : 'misses']++;
    if (found) this.restoreSoon(name, found);
    return found;
  }

  /** Makes this node's next version higher than the object's, however wrong the clock was that stamped it. */
  async observe(name: ArtifactName): Promise<void> {
    const { objects, versions } = this.context;
    await this.bounded(name.tenant, async () =>
      versions.observe((await objects.look(objectKeyOf(name))).header?.fields.version ?? 0),
    );
  }

  private async bounded<T>(tenant: string, work: () => Promise<T>): Promise<T | 'skipped'> {
    const { objects, timeoutMs, log } = this.context;
    if (!objects.breaker.isAvailable) return 'skipped';
    const giveUp = new AbortController();
    try {
      return await limited(
        this.looks.take(1, tenant, giveUp.signal).then((permit) => work().finally(permit.release)),
        timeoutMs,
      );
    } catch (error) {
      giveUp.abort();
      log.debug({ cause: (error as Error).message }, 'a look-up goes on without the bucket');
      return 'skipped';
    }
  }

  private async look(name: ArtifactName, wantsBlock: boolean): Promise<Found | undefined> {
    const { held, objects, versions, ageMsMax, runtime } = this.context;
    // Read before the look too. We fetch version 1; the deletion 2 is written and leaves the queue; version 1 arrives.
    const queuedVersion = this.queuedVersionOf(name);
    const { header, ...object } = await objects.look(objectKeyOf(name), wantsBlock);
    if (!header) return undefined;
    const { type, version, storedAtMs } = header.fields;
    versions.observe(version);
    if (type !== 'artifact' || runtime.wallUs() / 1000 - storedAtMs >= (ageMsMax ?? Infinity)) return undefined;
    const [purge, heldVersion] = await Promise.all([objects.look(purgeKeyOf(name)), held.newestVersion(name)]);
    // A purge mark that cannot be read may cover anything.
    const purgedUpTo = purge.expected === null ? 0 : (purge.header?.fields.version ?? Infinity);
    const newest = Math.max(queuedVersion, this.queuedVersionOf(name), heldVersion);
    return version > purgedUpTo && version >= newest ? { ...object, header } : undefined;
  }

  private queuedVersionOf(name: ArtifactName): number {
    const ids = [changeIdOf({ ...name, type: 'put' }), changeIdOf({ ...name, type: 'purge', key: '' })];
    return Math.max(...ids.map((id) => this.context.queue.get(id)?.version ?? 0));
  }

  /** The owners get their copy from a second download, so a client never waits for room on the owners. */
  private restoreSoon(name: ArtifactName, found: Found): void {
    const key = objectKeyOf(name);
    if (this.restoring.has(key) || found.header.fields.size > this.context.held.sizeMax) return;
    if (this.restoring.size < RESTORES_MAX) void this.restore(key, name, found);
    else if (this.waiting.size < RESTORES_WAITING_MAX) this.waiting.set(key, name);
  }

  private async restore(key: string, name: ArtifactName, known?: Found): Promise<void> {
    const { held, objects, counters, ageMsMax, runtime, log } = this.context;
    this.waiting.delete(key);
    this.restoring.add(key);
    let body: AsyncGenerator<Uint8Array> | undefined;
    try {
      const found = known ?? ((await held.stat(name)) ? undefined : await this.look(name, true));
      if (found) {
        const { version, storedAtMs, size, meta } = found.header.fields;
        body = objects.read(found, 0, size);
        const ageMsLeft = ageMsMax && Math.max(1, Math.ceil(storedAtMs + ageMsMax - runtime.wallUs() / 1000));
        await held.put(name, { body, size, meta: () => meta }, { version, storedAtMs, ageMsLeft });
        counters.restored++;
      }
    } catch (error) {
      const fields = error instanceof BucketError ? { cause: error.message } : { err: error };
      log.debug(fields, 'an artifact stays in the bucket alone');
    }
    await body?.return(undefined);
    this.restoring.delete(key);
    const [next] = this.waiting;
    if (next) void this.restore(...next);
  }
}
