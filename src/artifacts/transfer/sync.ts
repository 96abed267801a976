import { Limiter } from '../../base/limiter.js';
import { type LimitedLog, limitLog } from '../../base/log.js';
import { ignore, within } from '../../base/runtime.js';
import type { Member } from '../../cluster/types.js';
import type { RepairResult, Replicated } from '../../sync/types.js';
import { compareEditions, isNewer, StorageError } from '../tiers/copies.js';
import type { ArtifactContext } from './context.js';
import { Download } from './download.js';
import { HandOver } from './hand-over.js';
import { Incoming } from './incoming.js';
import { listFrom, serveInventory } from './inventory.js';
import { POLL_MS, toStamp, type WireRecord } from './messages.js';

/** Shared by all partitions. A larger artifact is copied by itself, a window of chunks at a time. */
const COPYING_BYTES_MAX = 8 * 1024 * 1024;
const COPY_COST_BYTES_MIN = 128 * 1024;
const COPIES_PER_PARTITION_MAX = 8;
const ROOM_WAIT_MS_MAX = 60_000;
const UNFINISHED_WARNINGS = { lines: 1, perMs: 60_000 };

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
  /** Records that this node lacks and left for another reason: evicted, too large, or not given by the source. */
  skipped: number;
}

/** Copies artifacts and tombstones between nodes, by partition. The node that lacks something always pulls it. */
export class ArtifactSync implements Replicated {
  readonly name = 'artifacts';
  private readonly copying: Limiter;
  private readonly handOver: HandOver;
  /** By partition, the end of the disk's pause in which it last failed. It is not listed again during that pause. */
  private readonly stalled = new Map<number, number>();
  /** The partitions whose catch-up the disk cut short, each with the nodes from which repair has since fetched all. */
  private readonly unfinished = new Map<number, Set<string>>();
  private readonly warnUnfinished: LimitedLog;

  constructor(private readonly context: ArtifactContext) {
    const { peers, handles, runtime } = context;
    this.copying = new Limiter(runtime, { capacity: COPYING_BYTES_MAX });
    this.warnUnfinished = limitLog(context.log, 'warn', runtime, UNFINISHED_WARNINGS);
    context.copies.onDamage?.((id) => this.refetch(id));
    this.handOver = new HandOver(context);
    serveInventory(context);
    peers.handle('adopt', async ({ handle, partition, source }) => {
      // It fetches even what it may have evicted: `evictedUpTo` is only a guess, and the source may have the only copy.
      const job =
        handles.get<{ result: Promise<PullResult>; close(): void }>(handle) ??
        handles.add(handle, { result: this.pull(partition, [source], true), close: ignore });
      const result = await within(runtime, POLL_MS, job.result);
      if (result === 'waiting') return result;
      handles.close(handle);
      return result.isComplete && !result.lacksRoom && result.skipped === 0 ? 'done' : 'refused';
    });
  }

  digest(partition: number): number {
    return this.context.copies.digest(partition);
  }

  /** A disk that refuses writes does not fail it: the keys move in the same step, and would wait for that disk. */
  async catchUp(partition: number, sources: readonly Member[]): Promise<number> {
    const others = sources.filter((source) => !this.context.peers.isSelf(source));
    const { isComplete, compared, lacksRoom } = await this.pull(partition, others, true);
    if (!isComplete) throw new Error(`the artifacts of partition ${partition} could not all be fetched`);
    if (lacksRoom && this.context.writeBackoff.isFailing) {
      this.unfinished.set(partition, new Set());
      this.warnUnfinished({}, 'the disk refuses writes, so this node lacks artifacts of its share until it is mended');
    }
    return compared;
  }

  async repair(partition: number, source: Member): Promise<RepairResult> {
    const { writeBackoff } = this.context;
    const stalledUntilMs = this.stalled.get(partition);
    if (stalledUntilMs !== undefined && stalledUntilMs === writeBackoff.pausedUntilMs) {
      return { compared: 0, copied: 0, failed: true };
    }
    const wantsEvicted = this.unfinished.get(partition)?.has(source.id) === false;
    const { compared, copied, isComplete, lacksRoom } = await this.pull(partition, [source], wantsEvicted);
    const { pausedUntilMs } = writeBackoff;
    if (lacksRoom && pausedUntilMs !== undefined) this.stalled.set(partition, pausedUntilMs);
    else this.stalled.delete(partition);
    if (!isComplete || lacksRoom) return { compared, copied, failed: true };
    // This source may have held only a part, so each of the others is asked for all too.
    this.unfinished.get(partition)?.add(source.id);
    return { compared, copied };
  }

  release(partition: number): Promise<void> {
    this.unfinished.delete(partition);
    return this.handOver.release(partition);
  }

  /** Repair skips a partition whose digests are as it last saw them, so it might never replace a damaged copy. */
  private refetch(id: string): void {
    const { peers } = this.context;
    void this.pull(peers.partitionOf(id), peers.otherOwners(id), false);
  }

  /** Fetches what the sources hold newer; what this node may have evicted only if it `wantsEvicted`. Never rejects. */
  private async pull(partition: number, sources: readonly Member[], wantsEvicted: boolean): Promise<PullResult> {
    const offers = new Map<string, Offer>();
    const listings = await Promise.allSettled(sources.map((source) => this.collect(partition, source, offers)));
    const isListed = sources.length === 0 || listings.some(({ status }) => status === 'fulfilled');
    const result = { compared: offers.size, copied: 0, isComplete: isListed, lacksRoom: false, skipped: 0 };
    const queue = offers.entries();
    const work = async (): Promise<void> => {
      for (const [id, offer] of queue) {
        try {
          if (!this.lacks(id, offer.record)) continue;
          if (await this.take(id, offer, sources, wantsEvicted)) result.copied++;
          else result.skipped++;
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
    for await (const { entries, listedAtMs } of listFrom(this.context, source, partition, this.digest(partition))) {
      for (const { id, record } of entries) {
        const offer = offers.get(id);
        if (isNewer(record, offer?.record)) offers.set(id, { record, listedAtMs, holders: [source] });
        else if (offer && compareEditions(record, offer.record) === 0) offer.holders.push(source);
      }
    }
  }

  private lacks(id: string, record: WireRecord): boolean {
    const { copies, versions } = this.context;
    versions.observe(record.version);
    return isNewer(record, copies.stat(id, false));
  }

  /** False if the record was skipped. */
  private async take(id: string, offer: Offer, sources: readonly Member[], wantsEvicted: boolean): Promise<boolean> {
    const { copies, room, writeBackoff } = this.context;
    const { record } = offer;
    if (!record.live) {
      await copies.putTombstone(id, toStamp(record, offer.listedAtMs));
      // A node with no room at all keeps not even a tombstone.
      return !this.lacks(id, record);
    }
    const held = copies.stat(id, false);
    if (record.size > room.limitFor(id).sizeMax) return false;
    if (!wantsEvicted && !held && record.version <= copies.evictedUpTo(id)) return false;
    const checkWrites = (): void => {
      if (writeBackoff.holdsBack(record.size)) throw new StorageError('the disk has just refused a write');
    };
    checkWrites();
    // While the disk is in doubt, a copy takes the whole limiter, so that only one is fetched in vain.
    const costBytes = writeBackoff.isLikelyRefused(record.size) ? COPYING_BYTES_MAX : COPY_COST_BYTES_MIN;
    const permit = await this.copying.take(Math.max(record.size, costBytes));
    try {
      checkWrites();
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
