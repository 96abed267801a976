import type { Pacer } from '../base/pacer.js';
import { Artifacts } from './artifacts.js';
import { ARTIFACT, LIVE } from './layout.js';
import { Memory } from './memory.js';
import { POOL_BYTES_MAX } from './pages.js';
import { Reclaimer } from './reclaimer.js';
import { Reservations } from './reservations.js';
import { Sweeper } from './sweeper.js';
import { Trimmer } from './trimmer.js';
import type { Store, StoreOptions, TenantUsage } from './types.js';
import { Values } from './values.js';

const RECORDS_PER_SWEEP_SLICE = 256;

function checkOptions({ maxBytes, partitionCount, ghostMs }: StoreOptions): void {
  if (!(maxBytes > 0 && maxBytes <= POOL_BYTES_MAX)) {
    throw new RangeError(`maxBytes must be from 1 to ${POOL_BYTES_MAX}, not ${maxBytes}`);
  }
  if (!Number.isInteger(Math.log2(partitionCount)) || partitionCount < 1) {
    throw new RangeError(`partitionCount must be a power of two, not ${partitionCount}`);
  }
  if (!(ghostMs >= 0)) throw new RangeError(`ghostMs must be 0 or more, not ${ghostMs}`);
}

export function createStore(options: StoreOptions): Store {
  checkOptions(options);
  const sweeper = new Sweeper(options.runtime, sweepSlice);
  const memory = new Memory(options, (dueMs) => sweeper.wakeBy(dueMs));
  const reclaimer = new Reclaimer(memory, options, () => trimmer.wake());
  const reservations = new Reservations(memory.budget, reclaimer, options.runtime);
  const trimmer: Trimmer = new Trimmer(memory, reclaimer, options, () => reservations.serve());

  function sweepSlice(pacer: Pacer): number {
    for (let swept = 0; swept < RECORDS_PER_SWEEP_SLICE; swept++)
      if (!reclaimer.retireDue() || pacer.isSliceOver()) break;
    reservations.serve();
    return memory.schedule.firstDueMs();
  }

  function usageByTenant(): Map<string, TenantUsage> {
    const usage = new Map<string, TenantUsage>();
    for (const [tenant, { isLifted, maxBytes, usedBytes }] of memory.quotas.byTenant) {
      if (!isLifted) usage.set(tenant, { maxBytes, usedBytes });
    }
    return usage;
  }

  return {
    partitionCount: options.partitionCount,
    values: new Values(memory, reclaimer, options, () => reservations.serve()),
    artifacts: new Artifacts(memory, reclaimer, reservations),
    setQuotas(quotas: ReadonlyMap<string, number>): void {
      if (memory.quotas.set(quotas)) trimmer.reassign();
      else trimmer.wake();
    },
    reserve: (bytes) => reservations.takeNow(bytes, undefined),
    release(bytes): void {
      memory.budget.reserve(-bytes);
      reservations.serve();
    },
    observe: (observer) => memory.changes.observe(observer),
    retireDue(): boolean {
      let left = RECORDS_PER_SWEEP_SLICE;
      while (left > 0 && reclaimer.retireDue()) left--;
      reservations.serve();
      return left > 0;
    },
    stats: () => ({
      maxBytes: options.maxBytes,
      usedBytes: memory.budget.usedBytes,
      values: memory.counts[LIVE],
      artifacts: memory.counts[ARTIFACT | LIVE],
      ghosts: memory.counts[0],
      removals: { ...memory.changes.removals },
      tenants: usageByTenant(),
    }),
    stop(): void {
      sweeper.stop();
      trimmer.stop();
      reservations.stop();
    },
  };
}
