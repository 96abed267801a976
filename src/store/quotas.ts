import { tenantOf } from '../base/ids.js';
import { Budget } from './budget.js';
import { EvictionOrder } from './eviction.js';
import type { Ref } from './pages.js';
import type { Records } from './records.js';

/**
 * One tenant's part of the budget: its live entries and its uploads. Its ghosts and tombstones are counted apart, because
 * they cannot be evicted: a burst of writes would otherwise leave the tenant with ghosts and no values.
 */
export class Quota extends Budget {
  readonly order: EvictionOrder;
  ghostBytes = 0;

  constructor(records: Records, maxBytes: number, storeBytes: number) {
    super(maxBytes);
    this.order = new EvictionOrder(records, storeBytes);
  }

  /** A lifted quota stays only until its records have been moved out. */
  get isLifted(): boolean {
    return this.maxBytes === Infinity;
  }

  get heldBytes(): number {
    return this.usedBytes + this.ghostBytes;
  }
}

/** The tenants that have a quota. All others share one eviction order, and cost no state of their own. */
export class Quotas {
  readonly byTenant = new Map<string, Quota>();

  constructor(
    private readonly records: Records,
    private readonly storeBytes: number,
  ) {}

  /** True if some records may now be counted in the wrong place. */
  set(bytesByTenant: ReadonlyMap<string, number>): boolean {
    for (const [tenant, bytes] of bytesByTenant) {
      if (!(bytes >= 0 && bytes < Infinity)) {
        throw new RangeError(`the quota of tenant ${tenant} must be 0 bytes or more, not ${bytes}`);
      }
    }
    let tenantsChanged = false;
    for (const tenant of new Set([...this.byTenant.keys(), ...bytesByTenant.keys()])) {
      const quota = this.byTenant.get(tenant) ?? new Quota(this.records, Infinity, this.storeBytes);
      if (quota.isLifted === bytesByTenant.has(tenant)) tenantsChanged = true;
      quota.maxBytes = bytesByTenant.get(tenant) ?? Infinity;
      this.byTenant.set(tenant, quota);
    }
    return tenantsChanged;
  }

  /** The quota that a write of this id comes under. */
  forId(id: string): Quota | undefined {
    return this.byTenant.size === 0 ? undefined : this.forTenant(tenantOf(id));
  }

  forTenant(tenant: string): Quota | undefined {
    const quota = this.byTenant.get(tenant);
    return quota?.isLifted ? undefined : quota;
  }

  /** The quota that counts the record now. */
  holderOf(ref: Ref): Quota | undefined {
    if (this.byTenant.size === 0 || !this.records.isInQuota(ref)) return undefined;
    return this.byTenant.get(this.records.tenant(ref));
  }

  forgetLifted(): void {
    for (const [tenant, quota] of this.byTenant) if (quota.isLifted) this.byTenant.delete(tenant);
  }
}
