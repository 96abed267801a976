import { Limiter } from '../../base/limiter.js';
import { ignore, within } from '../../base/runtime.js';
import type { Member } from '../../cluster/types.js';
import type { RepairResult, Replicated } from '../../sync/types.js';
import { compareEditions, isNewer, StorageError } from '../tiers/copies.js';
import type { ArtifactContext } from './context.js';
import { Download } from './download.js';
import { Incoming } from './incoming.js';
import { type Listed, POLL_MS, toStamp, toWire, type WireRecord } from './messages.js';

const PAGE_ENTRIES_MAX = 500;
/** Shared by all partitions. A larger artifact is copied by itself, a window of chunks at a time. */
const COPYING_BYTES_MAX = 8 * 1024 * 1024;
const COPY_COST_BYTES_MIN = 128 * 1024;
const COPIES_PER_PARTITION_MAX = 8;
const ROOM_WAIT_MS_MAX = 60_000;
const ADOPTION_MS_MAX = 600_000;

/** The newest record of an id that some sources listed. */
interface Offer {
  record: WireRecord;
  listedAtMs: number;
  holders: Member[];
}

interface PullResult {
  compared: number;
  copied: number;
  /** False if trying again might bring more. */
  isComplete: boolean;
  /** Something was left because this node cannot store it now. */
  lacksRoom: boolean;
}

/** Copies artifacts and tombstones between nodes, by partition. The node that lacks something always pulls it. */
export class ArtifactSync implements Replicated {
  readonly name = 'artifacts';
  private readonly copying: Limiter;
  private readonly releasing = new Set<number>();

  constructor(private readonly context: ArtifactContext) {
    const { peers, handles, runtime } = context;
    this.copying = new Limiter(runtime, { capacity: COPYING_BYTES_MAX });
    context.copies.onDamage?.((id) => this.refetch(id));
    peers.handle('list', ({ partition, digest, after }) => {
      if (digest === this.digest(partition)) return { entries: [], more: false };
      const ids = context.copies
        .ids(partition)
        .filter((id) => id > after)
        .sort();
      return { entries: this.describe(ids.slice(0, PAGE_ENTRIES_MAX)), more: ids.length > PAGE_ENTRIES_MAX };
    });
    peers.handle('adopt', async ({ handle, partition, source }) => {
      const job =
        handles.get<{ result: Promise<PullResult>; close(): void }>(handle) ??
        handles.add(handle, { result: this.pull(partition, [source], false), close: ignore });
      const result = await within(runtime, POLL_MS, job.result);
      if (result === 'waiting') return result;
      handles.close(handle);
      return result.isComplete && !result.lacksRoom ? 'done' : 'refused';
    });
  }

  digest(partition: number): number {
    return this.context.copies.digest(partition);
  }

  async catchUp(partition: number, sources: readonly Member[]): Promise<number> {
    const others = sources.filter((source) => !this.context.peers.isSelf(source));
    const { isComplete, compared } = await this.pull(partition, others, true);
    if (!isComplete) throw new Error(`the artifacts of partition ${partition} could not all be fetched`);
    return compared;
  }

  async repair(partition: number, source: Member): Promise<RepairResult> {
    const { compared, copied, isComplete, lacksRoom } = await this.pull(partition, [source], false);
    return isComplete && !lacksRoom ? { compared, copied } : { compared, copied, failed: true };
  }

  async release(partition: number): Promise<void> {
    if (this.releasing.has(partition)) return;
    this.releasing.add(partition);
    try {
      await this.handOver(partition);
    } catch (error) {
      this.context.log.warn({ partition, err: error }, 'artifacts could not be handed to their owners');
    } finally {
      this.releasing.delete(partition);
    }
  }

  /** Repair skips a partition whose digests are as it last saw them, so it might never replace a damaged copy. */
  private refetch(id: string): void {
    const { peers } = this.context;
    void this.pull(peers.partitionOf(id), peers.otherOwners(id), false);
  }

  private async handOver(partition: number): Promise<void> {
    const { copies, peers, topology } = this.context;
    const strays = this.describe(copies.ids(partition));
    if (strays.length === 0) return;
    const route = topology.route(partition);
    const owners = route.members.filter((member) => !peers.isSelf(member) && topology.isReachable(member));
    const adopted = await Promise.all(owners.map((owner) => this.askToAdopt(owner, partition)));
    if (!adopted.every(Boolean) || owners.length < Math.max(1, route.targetsNeeded)) return;
    if (topology.route(partition).members.some((member) => peers.isSelf(member))) return;
    for (const { id, record } of strays) await copies.forget(id, record);
  }

  private async askToAdopt(owner: Member, partition: number): Promise<boolean> {
    const { peers, runtime } = this.context;
    const request = { handle: peers.newHandle(), partition, source: peers.self };
    const giveUpMs = runtime.nowMs() + ADOPTION_MS_MAX;
    while (runtime.nowMs() < giveUpMs) {
      const state = await peers.call(owner, 'adopt', request).catch(() => 'refused');
      if (state !== 'waiting') return state === 'done';
    }
    return false;
  }

  private describe(ids: string[]): Listed[] {
    const { copies, runtime } = this.context;
    const entries: Listed[] = [];
    for (const id of ids) {
      const record = copies.stat(id, false);
      if (record) entries.push({ id, record: { ...toWire(record, runtime.nowMs()), meta: null } });
    }
    return entries;
  }

  /** Never rejects. */
  private async pull(partition: number, sources: readonly Member[], wantsEvicted: boolean): Promise<PullResult> {
    const offers = new Map<string, Offer>();
    const listings = await Promise.allSettled(sources.map((source) => this.collect(partition, source, offers)));
    const isListed = sources.length === 0 || listings.some(({ status }) => status === 'fulfilled');
    const result = { compared: offers.size, copied: 0, isComplete: isListed, lacksRoom: false };
    const queue = offers.entries();
    const work = async (): Promise<void> => {
      for (const [id, offer] of queue) {
        try {
          if (await this.take(id, offer, sources, wantsEvicted)) result.copied++;
        } catch (error) {
          if (error instanceof StorageError) {
            result.lacksRoom = true;
            continue;
          }
          this.context.log.debug({ partition, err: error }, 'an artifact could not be copied');
          result.isComplete = false;
          // The rest would most likely wait for the same lost source, one time-out each.
          return;
        }
      }
    };
    await Promise.all(Array.from({ length: Math.min(offers.size, COPIES_PER_PARTITION_MAX) }, work));
    return result;
  }

  private async collect(partition: number, source: Member, offers: Map<string, Offer>): Promise<void> {
    const { peers, runtime } = this.context;
    const digest = this.digest(partition);
    for (let after: string | undefined = ''; after !== undefined; ) {
      const listedAtMs = runtime.nowMs();
      const page: { entries: Listed[]; more: boolean } = await peers.call(source, 'list', { partition, digest, after });
      for (const { id, record } of page.entries) {
        const offer = offers.get(id);
        if (isNewer(record, offer?.record)) offers.set(id, { record, listedAtMs, holders: [source] });
        else if (offer && compareEditions(record, offer.record) === 0) offer.holders.push(source);
      }
      after = page.more ? page.entries.at(-1)?.id : undefined;
    }
  }

  private async take(id: string, offer: Offer, sources: readonly Member[], wantsEvicted: boolean): Promise<boolean> {
    const { copies, room, versions } = this.context;
    const { record } = offer;
    versions.observe(record.version);
    const held = copies.stat(id, false);
    if (!isNewer(record, held)) return false;
    if (!record.live) {
      await copies.putTombstone(id, toStamp(record, offer.listedAtMs));
      return true;
    }
    if (record.size > room.limitFor(id).sizeMax) return false;
    if (!wantsEvicted && !held && record.version <= copies.evictedUpTo(id)) return false;
    const permit = await this.copying.take(Math.max(record.size, COPY_COST_BYTES_MIN));
    try {
      if (!held && copies.hasRoomToCopy?.(id, record.size) === false)
        throw new StorageError('there is no room to spare');
      const spares = sources.filter((source) => !offer.holders.includes(source));
      return await this.copy(id, record, [...offer.holders, ...spares]);
    } finally {
      permit.release();
    }
  }

  private async copy(id: string, listed: WireRecord, sources: Member[]): Promise<boolean> {
    const { runtime } = this.context;
    const incoming = new Incoming(this.context, id);
    let download: Download | undefined;
    try {
      // Room comes first: an open download holds memory on its source, which may be waiting for room itself.
      const isAdmitted = await within(runtime, ROOM_WAIT_MS_MAX, incoming.admit('sized', listed.size));
      if (isAdmitted !== true) throw new Error('there is no room for it');
      const sinceMs = runtime.nowMs();
      const opened = await Download.open(this.context, id, listed, sources);
      if (opened === 'gone') return false;
      if (opened === 'unreachable') throw new Error('its sources did not answer');
      download = opened;
      const { record } = download;
      if (record.size > listed.size) throw new Error('it was replaced by a larger one');
      let offset = 0;
      for await (const piece of download.chunks(0, record.size)) {
        const isWritten = await within(runtime, ROOM_WAIT_MS_MAX, incoming.write(offset, piece));
        if (isWritten !== true) throw incoming.failure ?? new Error('it could not be written');
        offset += piece.length;
      }
      const isPublished = await incoming.publish(record.size, toStamp(record, sinceMs));
      if (incoming.failure) throw incoming.failure;
      return isPublished;
    } finally {
      download?.close();
      incoming.close();
    }
  }
}
