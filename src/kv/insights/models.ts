import { MINIATURE_BYTES_PER_SLOT, Miniature, type Room } from '../../store/miniature.js';
import { SCALES } from './columns.js';

/** A slot in each miniature, one in each array of `Models`, and a cell of its map. */
export const MODEL_BYTES_PER_KEY = SCALES.length * MINIATURE_BYTES_PER_SLOT + 24 + 48;

/** A value that the real store has taken. */
export interface Stored {
  hash: number;
  costBytes: number;
  deadlineMs: number;
  pool: number;
}

/**
 * A miniature of the store at each scale, fed with the sampled keys. They assume that a client which misses stores the
 * value again. A set of scales is a mask.
 */
export class Models {
  private readonly miniatures: Miniature[];
  private readonly slots = new Map<number, number>();
  private readonly freeSlots: number[];
  private readonly costsBytes: Int32Array;
  private readonly ttlsMs: Float64Array;
  private readonly pools: Uint16Array;
  /** Whether the real store holds the key. */
  private readonly isStored: Uint8Array;
  /** The scales that still held the key when a client last refilled the real store with it. */
  private readonly heldBeforeRefill: Uint8Array;

  constructor(
    readonly keysMax: number,
    room: Room,
  ) {
    const slots = keysMax + 1;
    this.miniatures = SCALES.map((scale) => new Miniature(slots, room, scale));
    this.freeSlots = Array.from({ length: keysMax }, (_, at) => keysMax - at);
    this.costsBytes = new Int32Array(slots);
    this.ttlsMs = new Float64Array(slots);
    this.pools = new Uint16Array(slots);
    this.isStored = new Uint8Array(slots);
    this.heldBeforeRefill = new Uint8Array(slots);
  }

  get keys(): number {
    return this.slots.size;
  }

  has(hash: number): boolean {
    return this.slots.has(hash);
  }

  isInStore(hash: number): boolean {
    return this.isStored[this.slots.get(hash) ?? 0] === 1;
  }

  /** There must be room for one more key. */
  store({ hash, costBytes, deadlineMs, pool }: Stored, nowMs: number): void {
    const slot = this.slots.get(hash) ?? this.takeSlot(hash);
    this.costsBytes[slot] = costBytes;
    this.ttlsMs[slot] = deadlineMs - nowMs;
    this.pools[slot] = pool;
    // A store that still had the key would have been spared this refill, and so keeps its deadline.
    const spared = this.isStored[slot] ? 0 : this.holders(slot, nowMs);
    if (!this.isStored[slot]) this.heldBeforeRefill[slot] = spared;
    this.isStored[slot] = 1;
    this.fill(slot, hash, ~spared, nowMs);
  }

  /** The real store evicted the key, or it expired. The miniatures keep it, since each evicts and expires by itself. */
  lose(hash: number): void {
    const slot = this.slots.get(hash);
    if (slot !== undefined) this.isStored[slot] = 0;
  }

  /** No amount of memory would have kept the key. */
  invalidate(hash: number): void {
    const slot = this.slots.get(hash);
    if (slot === undefined) return;
    for (const miniature of this.miniatures) miniature.remove(slot);
    this.isStored[slot] = 0;
  }

  /** Gives the scales at which the read is a hit. */
  read(hash: number, isHit: boolean, nowMs: number): number {
    const slot = this.slots.get(hash);
    if (slot === undefined) return 0;
    // Node A misses at 0 ms, its client stores the value at 1 ms, and A's news of the miss comes here at 50 ms.
    const isOvertaken = !isHit && this.isStored[slot];
    const holders = isOvertaken ? this.heldBeforeRefill[slot] : this.holders(slot, nowMs);
    for (let scale = 0; scale < SCALES.length; scale++) if (holders & (1 << scale)) this.miniatures[scale].touch(slot);
    if (isHit && (holders !== 0 || this.isStored[slot])) this.fill(slot, hash, ~holders, nowMs);
    return holders;
  }

  removeExpired(nowMs: number): void {
    for (const miniature of this.miniatures) miniature.removeExpired(nowMs);
  }

  /** Also forgets the keys that no miniature holds. */
  keepOnly(isWanted: (hash: number) => boolean, nowMs: number): void {
    for (const [hash, slot] of this.slots) {
      if (isWanted(hash) && this.holders(slot, nowMs) !== 0) continue;
      this.invalidate(hash);
      this.slots.delete(hash);
      this.freeSlots.push(slot);
    }
  }

  private takeSlot(hash: number): number {
    const slot = this.freeSlots.pop() as number;
    this.slots.set(hash, slot);
    return slot;
  }

  private holders(slot: number, nowMs: number): number {
    let mask = 0;
    for (let scale = 0; scale < SCALES.length; scale++) {
      if (this.miniatures[scale].holds(slot, nowMs)) mask |= 1 << scale;
    }
    return mask;
  }

  private fill(slot: number, hash: number, scales: number, nowMs: number): void {
    for (let scale = 0; scale < SCALES.length; scale++) {
      if (!(scales & (1 << scale))) continue;
      this.miniatures[scale].store(slot, hash, this.costsBytes[slot], nowMs + this.ttlsMs[slot], this.pools[slot]);
    }
  }
}
