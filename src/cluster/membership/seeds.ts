import type { Runtime } from '../../base/runtime.js';
import { LEASE_WAIT_MS, SETTLE_MS } from '../timing.js';
import type { Member } from '../types.js';
import type { Contacts } from './contacts.js';
import { hasSeedMajority, type SeedCount } from './formation.js';

const SEEDS_MAX = 512;
const LOOK_UP_GAP_MS = { searching: 500, member: 5000 };
/** Seeds that keep coming and going put the founding off for no longer than this. */
const FOUNDING_WAIT_MS_MAX = 4 * LEASE_WAIT_MS;

/** Keeps the seeds resolved and pinged, and knows for how long a majority of them has answered. */
export class Seeds {
  /** Undefined until the first look-up ends. */
  private addresses: string[] | undefined;
  private lookedUpAtMs = -Infinity;
  private isLookingUp = false;
  private majoritySinceMs = Infinity;
  private answering = 0;
  private fellSilentAtMs = -Infinity;

  constructor(
    private readonly runtime: Runtime,
    private readonly contacts: Contacts,
    private readonly resolve: () => Promise<string[]>,
  ) {}

  tick(self: Member, isMember: boolean): void {
    const nowMs = this.runtime.nowMs();
    const gapMs = isMember ? LOOK_UP_GAP_MS.member : LOOK_UP_GAP_MS.searching;
    if (!this.isLookingUp && nowMs - this.lookedUpAtMs >= gapMs) void this.lookUp(self);
    for (const address of this.addresses ?? []) this.contacts.want(address);
    this.majoritySinceMs = hasSeedMajority(this.observe(self)) ? Math.min(this.majoritySinceMs, nowMs) : Infinity;
  }

  count(self: Member): SeedCount {
    if (!this.addresses) return { answering: 0, total: 1 };
    // By advertised address, since two seeds may name one node.
    const answering = new Set([self.address]);
    let silent = 0;
    for (const address of this.addresses) {
      const node = this.nodeAt(address);
      if (node) answering.add(node.address);
      else silent++;
    }
    return { answering: answering.size, total: answering.size + silent };
  }

  /** Whether the node that advertises this address is one of the seeds that answer. */
  includes(advertised: string): boolean {
    return (this.addresses ?? []).some((address) => this.nodeAt(address)?.address === advertised);
  }

  silent(): string[] {
    return (this.addresses ?? []).filter((address) => this.nodeAt(address) === undefined);
  }

  /** It waits longer while a seed is silent. That one may hold a lease in an earlier formation, or be founding one. */
  allowFounding(self: Member): boolean {
    const count = this.observe(self);
    if (!hasSeedMajority(count)) return false;
    const nowMs = this.runtime.nowMs();
    const waitedMs = nowMs - this.majoritySinceMs;
    if (count.answering === count.total) return waitedMs >= SETTLE_MS;
    return Math.min(waitedMs, nowMs - this.fellSilentAtMs) >= LEASE_WAIT_MS || waitedMs >= FOUNDING_WAIT_MS_MAX;
  }

  private nodeAt(address: string): Member | undefined {
    const contact = this.contacts.at(address);
    return contact?.reachable ? contact.status?.member : undefined;
  }

  private observe(self: Member): SeedCount {
    const count = this.count(self);
    if (count.answering < this.answering) this.fellSilentAtMs = this.runtime.nowMs();
    this.answering = count.answering;
    return count;
  }

  private async lookUp(self: Member): Promise<void> {
    this.isLookingUp = true;
    const found = await this.resolve().catch(() => this.addresses);
    this.addresses = found && [...new Set(found)].filter((address) => address !== self.address).slice(0, SEEDS_MAX);
    for (const address of this.addresses ?? []) if (!this.contacts.at(address)) this.contacts.probe(address);
    this.lookedUpAtMs = this.runtime.nowMs();
    this.isLookingUp = false;
  }
}
