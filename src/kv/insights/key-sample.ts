// Follows all that happens to a sample of the keys, picked by their hashes (SHARDS: Waldspurger et al., FAST 2015). That
// tells why reads miss, and what another amount of memory would change. A key is followed by its primary owner.

import { partitionOfHash } from '../../base/ids.js';
import type { Runtime } from '../../base/runtime.js';
import type { Member } from '../../cluster/types.js';
import type { ObservedEntry, RemovalCause, StoreStats } from '../../store/types.js';
import { isRefillLease } from '../metadata.js';
import type { Core } from '../types.js';
import { CAUSES, Cause, REAL_SCALE, SCALES } from './columns.js';
import { Departures } from './departures.js';
import { MODEL_BYTES_PER_KEY, Models } from './models.js';
import type { Load } from './types.js';

const DEPARTURE_BYTES_PER_KEY = 48;
const LEVEL_MAX = 24;
/** More events in a second halve the sample. Each takes some microseconds, which only an idle node can spare. */
const EVENTS = { idle: 32_000, busy: 400, least: 20 };
/** More than the smallest node follows, and its curve is good. A node that is short of time keeps no more. */
const KEYS_ENOUGH = 2000;
/** A burst of this many reads and writes, sampled or not, leaves those. A first fill would cost the curve for long. */
const BURST = 500_000;
/** It is earned back in five minutes. Any quicker, and a load that comes in waves would pay in full in each wave. */
const BURST_PER_SECOND = BURST / 300;
/** A sampled value stands for many. One huge one must not empty a miniature, as it would not the store. */
const ENTRY_SHARE_MAX = 1 / 32;

/** At level n, one key in 2^n is in the sample. The hash is mixed again, since its bits also place the key. */
export const isSampled = (hash: number, level: number): boolean => Math.clz32(Math.imul(hash, 0x9e3779b1)) >= level;

export function primaryOf({ topology, store }: Pick<Core, 'topology' | 'store'>, hash: number): Member | undefined {
  return topology.route(partitionOfHash(hash, store.partitionCount)).members[0];
}

export class KeySample {
  level = 0;
  /** The level to which lack of time has driven this node. It sends its peers no wider sample than that. */
  affordableLevel = 0;
  private readonly models: Models;
  private readonly departures: Departures;
  private readonly room = { bytes: 0, lostBytes: 0, bytesByPool: [Infinity] };
  /** The real room of the keys that this node is the primary of. */
  private fullRoom = { bytes: 0, lostBytes: 0, bytesByPool: [Infinity] };
  private poolsByTenant = new Map<string, number>();
  private eventsPerSecond = EVENTS.idle;
  /** In this second. */
  private events = 0;
  private burstLeft = BURST;
  private wasBusy = false;

  /** `count` takes the columns of `OUTCOMES`. */
  constructor(
    private readonly core: Core,
    private readonly runtime: Runtime,
    bytes: number,
    private readonly count: (id: string, column: number, weight: number) => void,
  ) {
    const keysMax = Math.floor(bytes / (MODEL_BYTES_PER_KEY + DEPARTURE_BYTES_PER_KEY));
    this.models = new Models(keysMax, this.room);
    this.departures = new Departures(keysMax * DEPARTURE_BYTES_PER_KEY);
  }

  get keys(): number {
    return this.models.keys;
  }

  isPrimaryOf(hash: number): boolean {
    return primaryOf(this.core, hash)?.incarnation === this.core.topology.self.incarnation;
  }

  /** `stored`, `removed` and `deleted` are called for sampled keys only. */
  stored(entry: ObservedEntry): void {
    if (!this.isPrimaryOf(entry.hash)) return;
    const { deadlineMs, meta } = entry.stamp();
    const nowMs = this.runtime.nowMs();
    this.spend(nowMs);
    if (this.models.keys === this.models.keysMax) this.makeRoom(nowMs);
    if (isRefillLease(meta) || !isSampled(entry.hash, this.level)) return;
    const pool = this.poolsByTenant.get(entry.tenant()) ?? 0;
    const roomBytes = Math.min(this.room.bytes, this.room.bytesByPool[pool]);
    const costBytes = Math.min(entry.costBytes, this.level > 0 ? Math.ceil(roomBytes * ENTRY_SHARE_MAX) : Infinity);
    this.models.store({ hash: entry.hash, costBytes, deadlineMs, pool }, nowMs);
  }

  /** Every owner notes the cause, since any may be the next primary. */
  removed(entry: ObservedEntry, removal: RemovalCause): void {
    const { version, deadlineMs, meta } = entry.stamp();
    if (isRefillLease(meta)) return;
    if (this.core.purgeSequence() !== 0 && this.core.isHidden(entry.id(), version, meta)) {
      this.depart(entry.hash, Cause.purged);
    } else if (removal === 'expired' || deadlineMs <= this.runtime.nowMs()) this.depart(entry.hash, Cause.expired);
    else if (removal !== 'replaced') this.depart(entry.hash, removal === 'dropped' ? Cause.unknown : Cause[removal]);
  }

  deleted(hash: number): void {
    if (this.models.has(hash)) this.depart(hash, Cause.deleted);
  }

  /** A read that some node has picked at `pickedAtLevel`. */
  read(id: string, hash: number, isHit: boolean, pickedAtLevel: number): void {
    const nowMs = this.runtime.nowMs();
    this.spend(nowMs);
    if (!isSampled(hash, this.level)) return;
    const weight = 2 ** Math.max(this.level, pickedAtLevel);
    if (isHit && !this.models.has(hash)) {
      this.core.store.values.surveyHash(hash, (entry) => this.stored(entry));
      return;
    }
    if (!isHit) {
      this.noticeHidden(id, hash, nowMs);
      this.count(id, this.departures.causeOf(hash), weight);
    }
    // Only differences between miniatures count, so that the luck of the sample largely cancels out.
    const holders = this.models.read(hash, isHit, nowMs);
    for (let scale = 0; scale < SCALES.length; scale++) {
      const gain = ((holders >> scale) & 1) - ((holders >> REAL_SCALE) & 1);
      if (gain !== 0) this.count(id, CAUSES + scale, gain * weight);
    }
  }

  /** A read that goes to another node's sample costs this one about as much as one of its own. */
  relayed(): void {
    this.spend(this.runtime.nowMs());
  }

  /** For a peer that can afford no more. A key whose reads went unseen would look cold to the miniatures. */
  narrowTo(level: number): void {
    if (level <= this.level) return;
    this.setLevel(Math.min(level, LEVEL_MAX));
    this.trim(this.runtime.nowMs());
  }

  /** This node is the primary of `primaryShare` of what it owns. */
  fitTo(
    { maxBytes, usedBytes, tenants }: StoreStats,
    { valueBytes, artifactBytes }: { valueBytes: number; artifactBytes: number },
    primaryShare: number,
  ): void {
    const names = [...tenants.keys()];
    if (names.join('\0') !== [...this.poolsByTenant.keys()].join('\0')) {
      this.poolsByTenant = new Map(names.map((name, at) => [name, at + 1]));
      this.models.keepOnly(() => false, 0);
    }
    const quotasBytes = [...tenants.values()].map((quota) => quota.maxBytes * primaryShare);
    const bytes = Math.max(1, maxBytes - artifactBytes) * primaryShare;
    const lostBytes = (usedBytes - valueBytes - artifactBytes) * primaryShare;
    this.fullRoom = { bytes, lostBytes, bytesByPool: [Infinity, ...quotasBytes] };
    this.setLevel(this.level);
  }

  everySecond({ busyShare, cpuShare }: Load): void {
    this.wasBusy ||= this.events > this.eventsPerSecond / 2;
    const spare = Math.max(0, this.eventsPerSecond - this.events);
    this.burstLeft = Math.min(BURST, this.burstLeft + Math.min(BURST_PER_SECOND, spare * 2 ** this.level));
    this.eventsPerSecond = Math.max(EVENTS.least, EVENTS.busy * cpuShare, EVENTS.idle * (1 - busyShare) ** 6);
    this.events = 0;
    this.models.removeExpired(this.runtime.nowMs());
  }

  /** Doubles a sample that has become needlessly small. The new keys have no past, so this is to be called seldom. */
  relax(): void {
    this.trim(this.runtime.nowMs());
    if (!this.wasBusy && this.level > 0 && this.models.keys < this.models.keysMax / 4) this.setLevel(this.level - 1);
    this.affordableLevel = Math.min(this.affordableLevel, this.level);
    this.wasBusy = false;
  }

  private depart(hash: number, cause: number): void {
    this.departures.note(hash, cause);
    if (cause === Cause.evicted || cause === Cause.expired) this.models.lose(hash);
    else this.models.invalidate(hash);
  }

  /** An expired or purged value makes reads miss before a sweep removes it. */
  private noticeHidden(id: string, hash: number, nowMs: number): void {
    const record = this.core.store.values.get(id, -1);
    if (!record || isRefillLease(record.meta)) return;
    if (record.live && this.core.isHidden(id, record.version, record.meta)) this.depart(hash, Cause.purged);
    else if (record.deadlineMs <= nowMs && this.models.isInStore(hash)) this.depart(hash, Cause.expired);
  }

  private spend(nowMs: number): void {
    if (++this.events <= this.eventsPerSecond) return;
    this.burstLeft = Math.max(0, this.burstLeft - 2 ** this.level);
    if (this.burstLeft > 0 && this.models.keys <= KEYS_ENOUGH) return;
    this.events /= 2;
    this.halve(nowMs);
    this.affordableLevel = this.level;
  }

  private makeRoom(nowMs: number): void {
    this.trim(nowMs);
    while (this.models.keys > this.models.keysMax * 0.875) this.halve(nowMs);
  }

  private halve(nowMs: number): void {
    if (this.level === LEVEL_MAX) this.models.keepOnly(() => false, nowMs);
    else this.setLevel(this.level + 1);
    this.trim(nowMs);
  }

  private trim(nowMs: number): void {
    this.models.keepOnly((hash) => isSampled(hash, this.level), nowMs);
  }

  private setLevel(level: number): void {
    this.level = level;
    this.room.bytes = this.fullRoom.bytes / 2 ** level;
    this.room.lostBytes = this.fullRoom.lostBytes / 2 ** level;
    this.room.bytesByPool = this.fullRoom.bytesByPool.map((bytes) => bytes / 2 ** level);
  }
}
