import type { Memory } from './memory.js';
import { type Reclaimer, STEPS_PER_SLICE } from './reclaimer.js';
import type { StoreOptions } from './types.js';

const RECORDS_PER_SLICE = 2048;

/** In slices, moves records under the quotas that now apply, and then evicts from whatever is over its limit. */
export class Trimmer {
  private partitionsLeft = 0;
  private nextPartition = 0;
  private awake = false;
  private stopped = false;

  constructor(
    private readonly memory: Memory,
    private readonly reclaimer: Reclaimer,
    private readonly options: StoreOptions,
    private readonly onRoom: () => void,
  ) {}

  /** Starts a pass over all records. */
  reassign(): void {
    if (this.memory.counts.some((count) => count > 0)) this.partitionsLeft = this.options.partitionCount;
    else this.memory.quotas.forgetLifted();
    this.wake();
  }

  wake(): void {
    if (this.awake) return;
    this.awake = true;
    this.options.runtime.soon(() => {
      if (this.stopped) return;
      const hasMore = this.partitionsLeft > 0 ? this.reassignSlice() : this.trimSlice();
      this.awake = false;
      if (hasMore) this.wake();
      this.onRoom();
    });
  }

  stop(): void {
    this.stopped = true;
  }

  private reassignSlice(): true {
    const { memory } = this;
    for (let visited = 0; visited < RECORDS_PER_SLICE && this.partitionsLeft > 0; this.partitionsLeft--) {
      for (const table of [memory.values, memory.artifacts]) {
        table.forEach(this.nextPartition, (ref) => memory.reassign(ref));
        visited += table.count(this.nextPartition);
      }
      this.nextPartition = (this.nextPartition + 1) % this.options.partitionCount;
    }
    if (this.partitionsLeft === 0) memory.quotas.forgetLifted();
    return true;
  }

  /** False when nothing more can be done. */
  private trimSlice(): boolean {
    const { memory, reclaimer } = this;
    const lastStep = reclaimer.steps + STEPS_PER_SLICE;
    for (const quota of memory.quotas.byTenant.values()) {
      while (quota.freeBytes < 0 && reclaimer.evictFrom(quota.order, 0)) if (reclaimer.steps >= lastStep) return true;
    }
    while (memory.budget.freeBytes < 0 && reclaimer.reclaimOne(0)) if (reclaimer.steps >= lastStep) return true;
    return false;
  }
}
