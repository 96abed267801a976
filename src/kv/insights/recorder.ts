import type { IdList } from '../../base/id-list.js';
import { tenantOf } from '../../base/ids.js';
import type { Runtime } from '../../base/runtime.js';
import type { Network } from '../../cluster/network.js';
import type { ObservedEntry, RemovalCause, StoreObserver } from '../../store/types.js';
import type { Core, TrafficObserver } from '../types.js';
import { SHARES } from './budget.js';
import { isSampled, KeySample } from './key-sample.js';
import { LARGE_BYTES } from './large-values.js';
import { Relay } from './relay.js';
import { SketchRoom } from './sketch.js';
import { type Tenant, Tenants } from './tenants.js';
import type { InsightsOptions, Load } from './types.js';

const TICK_MS = 1000;
const HOT_PERIOD_MS = 60_000;
const PERIOD_MS = 300_000;

/** The present period and the one before. Periods begin by the wall clock, so that all nodes cover the same time. */
class Window {
  private period: number;
  private startMs: number;
  private periodStartMs: number;

  constructor(
    private readonly runtime: Runtime,
    private readonly periodMs: number,
  ) {
    this.period = this.periodNow();
    this.startMs = this.periodStartMs = runtime.nowMs();
  }

  get lengthMs(): number {
    return this.runtime.nowMs() - this.startMs;
  }

  /** True if a new period has begun. */
  advance(): boolean {
    if (this.period === this.periodNow()) return false;
    this.period = this.periodNow();
    [this.startMs, this.periodStartMs] = [this.periodStartMs, this.runtime.nowMs()];
    return true;
  }

  private periodNow(): number {
    return Math.floor(this.runtime.wallUs() / 1000 / this.periodMs);
  }
}

/** Watches one node's clients and store. It runs for every key, so it only counts, and leaves the rest to samples. */
export class Recorder implements TrafficObserver, StoreObserver {
  readonly tenants: Tenants;
  readonly sample: KeySample;
  readonly window: Window;
  readonly hotWindow: Window;
  /** In the last view that it looked at. */
  partitionsOwned = 0;
  private readonly relay: Relay;
  private readonly stopObserving: () => void;
  private readonly load: () => Load;
  private cancelTick: () => void;
  private view = '';
  private primaryShare = 1;
  /** The entry that is stored next takes the place of this one, so its tenant is known. */
  private replacedIn: Tenant | undefined = undefined;
  private replacedHash = 0;
  private lastPrefix = '';
  private lastTenant = '';

  /** The store must be empty. */
  constructor(
    private readonly core: Core,
    network: Network,
    private readonly runtime: Runtime,
    { bytes, load }: InsightsOptions,
  ) {
    this.load = load;
    this.window = new Window(runtime, PERIOD_MS);
    this.hotWindow = new Window(runtime, HOT_PERIOD_MS);
    this.sample = new KeySample(core, runtime, bytes * SHARES.curve, (id, column, weight) =>
      this.tenants.of(tenantOf(id)).outcomes.add(id, column, weight),
    );
    this.relay = new Relay(core, network, runtime, this.sample);
    this.tenants = new Tenants(bytes * SHARES.tenants, new SketchRoom(runtime, bytes * SHARES.sketches), this.relay);
    this.sample.fitTo(core.store.stats(), { valueBytes: 0, artifactBytes: 0 }, this.primaryShare);
    this.stopObserving = core.store.observe(this);
    core.observeTraffic(this);
    this.cancelTick = runtime.after(TICK_MS, () => this.tick());
  }

  of(ids: IdList): Tenant {
    if (ids.prefix === '') return this.tenants.of(tenantOf(ids.id(0)));
    if (ids.prefix !== this.lastPrefix) {
      this.lastPrefix = ids.prefix;
      this.lastTenant = tenantOf(ids.prefix);
    }
    return this.tenants.of(this.lastTenant);
  }

  updated(id: string): void {
    this.tenants.of(tenantOf(id)).updated(id);
  }

  stored(entry: ObservedEntry): void {
    const { hash, costBytes } = entry;
    const tenant = (hash === this.replacedHash && this.replacedIn) || this.tenants.of(entry.tenant());
    this.replacedIn = undefined;
    if (entry.isArtifact) {
      tenant.artifactBytes += costBytes;
      return;
    }
    tenant.keys++;
    tenant.valueBytes += costBytes;
    if (costBytes >= LARGE_BYTES) tenant.large.stored(hash, entry.size());
    if (isSampled(hash, this.sample.level)) this.sample.stored(entry);
  }

  removed(entry: ObservedEntry, cause: RemovalCause): void {
    const { hash, costBytes } = entry;
    // Reading the name of an entry that has gone cold misses the processor's cache.
    const tenant = (costBytes > 0 && this.tenants.sole) || this.tenants.of(entry.tenant());
    this.replacedIn = cause === 'replaced' ? tenant : undefined;
    this.replacedHash = hash;
    if (entry.isArtifact) {
      tenant.artifactBytes -= costBytes;
      return;
    }
    // One that found no room was never stored.
    if (costBytes > 0) tenant.keys--;
    tenant.valueBytes -= costBytes;
    if (costBytes >= LARGE_BYTES) tenant.large.removed(hash, entry.size());
    // Owners evict alike, so the primary counts for all.
    if (cause === 'evicted' && this.sample.isPrimaryOf(hash)) tenant.evict(entry);
    if (isSampled(hash, this.sample.level)) this.sample.removed(entry, cause);
  }

  deleted(hash: number): void {
    if (isSampled(hash, this.sample.level)) this.sample.deleted(hash);
  }

  followView(): void {
    const { topology, store } = this.core;
    const { formation, view } = this.core.progress();
    if (formation === undefined || this.view === `${formation} ${view}`) return;
    this.view = `${formation} ${view}`;
    let [owned, led] = [0, 0];
    for (let partition = 0; partition < store.partitionCount; partition++) {
      const { members, ownerMask } = topology.route(partition);
      const place = members.findIndex(({ incarnation }) => incarnation === topology.self.incarnation);
      if (place >= 0 && ownerMask & (1 << place)) owned++;
      if (place === 0) led++;
    }
    this.partitionsOwned = owned;
    if (led > 0 && owned > 0) this.primaryShare = led / owned;
  }

  stop(): void {
    this.cancelTick();
    this.relay.stop();
    this.stopObserving();
    this.core.observeTraffic(undefined);
  }

  private tick(): void {
    this.cancelTick = this.runtime.after(TICK_MS, () => this.tick());
    const tenants = this.tenants.all();
    const valueBytes = tenants.reduce((sum, tenant) => sum + tenant.valueBytes, 0);
    const artifactBytes = tenants.reduce((sum, tenant) => sum + tenant.artifactBytes, 0);
    this.followView();
    this.sample.fitTo(this.core.store.stats(), { valueBytes, artifactBytes }, this.primaryShare);
    this.sample.everySecond(this.load());
    if (this.hotWindow.advance()) for (const tenant of tenants) tenant.rotateUses();
    if (!this.window.advance()) return;
    for (const tenant of tenants) tenant.rotateTheRest();
    this.replacedIn = undefined;
    this.tenants.forgetIdle();
    this.sample.relax();
    this.relay.forgetPeers();
  }
}
