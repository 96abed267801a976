import type { Log } from '../base/log.js';
import type { Runtime } from '../base/runtime.js';
import type { Fence } from './fence.js';
import { Agreement } from './membership/agreement.js';
import { type Contact, Contacts } from './membership/contacts.js';
import { foundersWith, hasSeedMajority, outranks, reasonToDissolve } from './membership/formation.js';
import { Lease } from './membership/lease.js';
import { OutageLog } from './membership/outage-log.js';
import { leaderOf, type Outlook, planNextView } from './membership/planner.js';
import { ReplicationLog } from './membership/replication-log.js';
import { delaysFounding, isWitnessOf, type Past, Restore, sawSealed } from './membership/restore.js';
import { Seeds } from './membership/seeds.js';
import { isInView, type Status } from './membership/status.js';
import type { Network } from './network.js';
import { Placement } from './placement.js';
import type { Shape } from './ring.js';
import { LEASE_MARGIN, LEASE_MS, pingIntervalMs, TICK_MS } from './timing.js';
import type { Member } from './types.js';
import type { VersionClock } from './versions.js';
import { firstView, indexIn, isSealed, majority, type View } from './view.js';

export interface MembershipOptions {
  runtime: Runtime;
  network: Network;
  log: Log;
  node: Pick<Member, 'id' | 'address' | 'zone'>;
  replication: number;
  deadAfterMs: number;
  shape: Shape;
  seeds: () => Promise<string[]>;
}

export interface MembershipEvents {
  /** Called before any request is served in the new view. `previous` is undefined if this node starts afresh. */
  viewChanged(next: Placement | undefined, previous: Placement | undefined): void;
  /** After each look at the cluster. */
  reviewed(): void;
  lastWriteAtMs(): number;
  needsAll(): boolean;
  partitionsToFetch(): number;
  readonly versions: VersionClock;
  /** Undefined on a node with no snapshot folder. */
  past(): Past | undefined;
  /** This node is asked to accept a next view. Gives how long that must wait, after which it is called again. */
  prepareToVote(): number;
}

/** One node's place in the cluster: which view it is in, whether it holds a lease, and what it proposes next. */
export class Membership {
  self: Member;
  placement: Placement | undefined;
  /** This node reaches a majority of the voters. */
  connected = false;
  /** It is a member of a sealed view. It serves nothing and enters no other view until its process ends. */
  sealed = false;
  /** It took writes that the formation which it is joining knows nothing of. */
  diverged = false;
  /** When its formation began, on this node's clock. */
  formedAtMs = 0;
  readonly contacts: Contacts;
  readonly lease = new Lease();

  private readonly runtime: Runtime;
  private readonly agreement: Agreement;
  private readonly seeds: Seeds;
  private readonly outages: OutageLog;
  private readonly replicationLog: ReplicationLog;
  private readonly watchers: (() => void)[] = [];
  private sequence = 0;
  private formerIncarnation = 0;
  private caughtUpIn = 0;
  private connectedAtMs = 0;
  private removalSeenAtMs = 0;
  private enteredAtMs = 0;
  private coolUntilMs = -Infinity;
  /** The formation that this node was last a member of. */
  private servedIn = '';
  private fetchAgainAtMs = 0;
  private proposeAgainAtMs = 0;
  private standInAtMs = 0;
  private reviewPlanned = false;
  private cancelTick: (() => void) | undefined;

  constructor(
    private readonly options: MembershipOptions,
    private readonly events: MembershipEvents,
  ) {
    const { runtime, network } = options;
    this.runtime = runtime;
    this.self = { ...options.node, incarnation: this.randomId(), leaving: false };
    this.agreement = new Agreement(runtime, network, () => events.prepareToVote());
    this.contacts = new Contacts(runtime, network, {
      status: () => this.status(),
      heard: (status, previous, pingedAtMs) => this.onStatus(status, previous, pingedAtMs),
      reachabilityChanged: () => this.reviewSoon(),
    });
    this.seeds = new Seeds(runtime, this.contacts, options.seeds);
    this.outages = new OutageLog(runtime, options.log);
    this.replicationLog = new ReplicationLog(options.log);
    network.handle('view', () => this.placement?.view ?? null);
  }

  get isMember(): boolean {
    return this.placement !== undefined && this.placement.selfIndex >= 0;
  }

  /** It has accepted a next view, which may have been chosen by now. */
  get hasVoted(): boolean {
    return this.agreement.hasAccepted;
  }

  /** For how long this node has not reached a majority. */
  get cutOffMs(): number {
    return this.connected ? 0 : this.runtime.nowMs() - this.connectedAtMs;
  }

  private get leaseMs(): number {
    return this.placement?.view.leaseMs ?? LEASE_MS;
  }

  start(): void {
    this.cancelTick = this.runtime.after(TICK_MS, () => this.start());
    for (const { address } of this.others()) this.contacts.want(address);
    this.seeds.tick(this.self, this.isMember);
    this.contacts.tick((contact) => this.pingIntervalMsOf(contact));
    this.review();
    this.logOutages();
  }

  stop(): void {
    this.cancelTick?.();
    this.cancelTick = undefined;
    this.contacts.stop();
  }

  /** `watcher` runs after each change of view and each look at the cluster. It may only read. */
  watch(watcher: () => void): void {
    this.watchers.push(watcher);
  }

  /** Whether this node is the very member, in the very view, that a message was meant for. */
  admits(fence: Fence): boolean {
    const view = this.placement?.view;
    return (
      !this.sealed &&
      view?.formation === fence.formation &&
      view.number === fence.view &&
      this.self.incarnation === fence.incarnation
    );
  }

  isReachable(member: Member): boolean {
    const { address, incarnation } = this.self;
    return member.address === address ? member.incarnation === incarnation : this.contacts.isReachable(member);
  }

  /** What the other nodes that this one reaches last said. */
  peers(): Status[] {
    return this.contacts.peers().filter((status) => status.member.address !== this.self.address);
  }

  leave(isSaving: boolean): void {
    this.self = { ...this.self, leaving: true, ...(isSaving && { saving: true }) };
    this.announce();
  }

  /** This node holds all that the view moves to it. */
  caughtUp(placement: Placement): void {
    if (placement !== this.placement) return;
    this.caughtUpIn = placement.view.number;
    this.announce();
  }

  private randomId(): number {
    return 1 + Math.floor(this.runtime.random() * 2 ** 48);
  }

  private others(): Member[] {
    return this.placement?.view.members.filter(({ address }) => address !== this.self.address) ?? [];
  }

  private pingIntervalMsOf({ address, status }: Contact): number {
    const view = this.placement?.view;
    if (!view) return status ? pingIntervalMs(this.contacts.size) : TICK_MS;
    if (view.members.some((member) => member.address === address)) return pingIntervalMs(view.members.length);
    const isAlias = status !== undefined && status.member.address !== address && status.formation === view.formation;
    return isAlias ? 3 * this.leaseMs : 4 * TICK_MS;
  }

  private status(): Status {
    const view = this.placement?.view;
    const nowMs = this.runtime.nowMs();
    const silent = view?.members.filter((member) => !this.isReachable(member)) ?? [];
    const past = this.events.past();
    const toFetch = this.events.partitionsToFetch();
    const isDelaying =
      !view &&
      past !== undefined &&
      delaysFounding(past, this.self, this.peers(), this.seeds.silent().length > 0, nowMs);
    return {
      member: this.self,
      sequence: ++this.sequence,
      role: this.isMember && !this.sealed ? 'member' : view ? 'outsider' : 'fresh',
      formation: view?.formation ?? '',
      view: view?.number ?? 0,
      memberCount: view?.members.length ?? 0,
      formationAgeMs: nowMs - this.formedAtMs,
      accepted: this.agreement.hasAccepted,
      connected: this.connected,
      stuck: this.cutOffMs > this.leaseMs,
      leased: this.lease.isHeld(nowMs),
      caughtUpIn: this.caughtUpIn,
      silent: silent.map((member) => [member.incarnation, this.contacts.silentMs(member)]),
      cooling: nowMs < this.coolUntilMs || this.sealed || isDelaying,
      mayFound: !view && !this.self.leaving && hasSeedMajority(this.seeds.count(this.self)),
      diverged: this.diverged,
      needsAll: this.events.needsAll(),
      replication: this.options.replication,
      version: this.events.versions.next(),
      ...(past && { claim: past.claim }),
      ...(toFetch > 0 && { toFetch }),
      ...(this.formerIncarnation > 0 && { formerly: this.formerIncarnation }),
    };
  }

  private announce(): void {
    for (const { address } of this.others()) this.contacts.probe(address);
    this.reviewSoon();
  }

  private onStatus(status: Status, previous: Status | undefined, pingedAtMs: number | undefined): void {
    const view = this.placement?.view;
    this.events.versions.observe(status.version ?? 0);
    if (view && pingedAtMs !== undefined && this.isMember && isInView(status, view) && !status.accepted) {
      this.lease.confirm(status.member, pingedAtMs);
      if (!this.agreement.hasAccepted) this.lease.confirm(this.self, this.runtime.nowMs());
    }
    if (this.shouldFollow(status)) void this.fetchView(status);
    const isNews =
      previous?.member.incarnation !== status.member.incarnation ||
      previous.member.leaving !== status.member.leaving ||
      previous.view !== status.view ||
      previous.caughtUpIn !== status.caughtUpIn;
    if (isNews) this.reviewSoon();
  }

  private shouldFollow(status: Status): boolean {
    const view = this.placement?.view;
    const past = this.events.past();
    if (this.sealed || past?.phase === 'opening') return false;
    // A member of the formation that this node saw sealed has yet to hear of that.
    if (!view && past && sawSealed(past, status.formation)) return false;
    if (view?.formation === status.formation) return status.view > view.number;
    return status.role === 'member' && (!view || outranks(status, this.status()));
  }

  private async fetchView(source: Status): Promise<void> {
    // Everybody announces a new view at once, and one copy is enough.
    if (this.runtime.nowMs() < this.fetchAgainAtMs) return;
    this.fetchAgainAtMs = this.runtime.nowMs() + TICK_MS / 2;
    const view = await this.options.network
      .call<View | null>(source.member.address, 'view', null, { timeoutMs: LEASE_MS, urgent: true })
      .catch(() => null);
    if (view?.formation !== source.formation || !this.shouldFollow({ ...source, view: view.number })) return;
    this.fetchAgainAtMs = 0;
    if (view.formation !== this.placement?.view.formation) {
      if (this.placement) this.startAfresh('met a formation that outranks this one');
      this.formedAtMs = this.runtime.nowMs() - source.formationAgeMs;
      // Restored values are older than their formation.
      const valuesFromMs = view.restoredFrom ? -Infinity : this.formedAtMs;
      this.diverged = this.servedIn !== view.formation && this.events.lastWriteAtMs() > valuesFromMs;
    }
    this.adopt(view);
  }

  private adopt(view: View): void {
    if (!this.cancelTick) return;
    if (this.isMember && indexIn(view.members, this.self) < 0 && !this.self.leaving) {
      this.startAfresh('the other members removed this node');
    }
    const nowMs = this.runtime.nowMs();
    const previous = this.placement;
    const placement = new Placement(view, this.self);
    this.placement = placement;
    this.enteredAtMs = nowMs;
    this.sealed = this.isMember && isSealed(view);
    this.agreement.beginView(view, this.sealed ? [] : placement.voters, this.self);
    if (this.isMember && !this.sealed) {
      this.lease.beginView(placement.voters, this.self, view.leaseMs, nowMs);
      this.servedIn = view.formation;
      this.diverged = false;
    } else {
      this.lease.end();
    }
    if (view.removedIn !== previous?.view.removedIn) this.removalSeenAtMs = nowMs;
    if (!previous) this.connectedAtMs = nowMs;
    this.planStandIn();
    this.checkConnection();
    const members = view.members.map(({ id }) => id);
    this.options.log.info({ formation: view.formation, view: view.number, members }, 'entered a new view');
    this.events.viewChanged(placement, previous);
    this.tellWatchers();
    this.announce();
  }

  /** Drops the view. A member becomes a new one, so that nothing it promised or held is counted on again. */
  private startAfresh(reason: string): void {
    if (this.isMember) {
      this.options.log.warn({ reason }, 'dropping all values to join anew');
      this.formerIncarnation = this.self.incarnation;
      this.coolUntilMs = this.runtime.nowMs() + this.leaseMs * LEASE_MARGIN;
    }
    // One that has left could otherwise meet an older view that still lists it, and vote there a second time.
    if (this.isMember || this.self.leaving) this.self = { ...this.self, incarnation: this.randomId() };
    this.placement = undefined;
    this.connected = false;
    this.caughtUpIn = 0;
    this.lease.end();
    this.agreement.end();
    this.events.viewChanged(undefined, undefined);
    this.tellWatchers();
  }

  private tellWatchers(): void {
    for (const watcher of this.watchers) watcher();
  }

  private checkConnection(): void {
    const voters = this.placement?.voters ?? [];
    const wasConnected = this.connected;
    // Two nodes may found at once, and each name members that went with the other.
    const isWithUs = (voter: Member): boolean => {
      const status = voter.address === this.self.address ? undefined : this.contacts.at(voter.address)?.status;
      return this.isReachable(voter) && (!status?.formation || status.formation === this.placement?.view.formation);
    };
    this.connected = !this.sealed && voters.filter(isWithUs).length >= majority(voters.length);
    if (wasConnected) this.connectedAtMs = this.runtime.nowMs();
  }

  /** Set once the node has waited for a majority of its seeds for some time. */
  get formingAdvice(): string | undefined {
    return this.outages.advice;
  }

  private reviewSoon(): void {
    if (this.reviewPlanned) return;
    this.reviewPlanned = true;
    this.runtime.soon(() => {
      this.reviewPlanned = false;
      if (this.cancelTick) this.review();
    });
  }

  private review(): void {
    this.checkConnection();
    if (!this.sealed) this.decide();
    this.events.reviewed();
    this.tellWatchers();
  }

  private decide(): void {
    const { placement } = this;
    const self = this.status();
    const peers = this.peers();
    if (!placement) {
      const founders = foundersWith(self, peers);
      if (founders && this.seeds.allowFounding(this.self)) this.found(founders);
    } else if (this.isMember) {
      const reason = reasonToDissolve(placement.view, placement.voters, self, peers, this.seeds.count(this.self));
      if (reason) this.startAfresh(reason);
      else if (this.connected) void this.lead(placement, [self, ...peers]);
    } else if (!this.connected && !peers.some((peer) => peer.role === 'member' && peer.formation === self.formation)) {
      this.startAfresh('no member is left');
    }
  }

  private logOutages(): void {
    if (this.self.leaving) return;
    if (!this.placement) this.outages.whileForming(this.seeds.silent(), this.seeds.count(this.self));
    else if (this.isMember) {
      const silent = this.placement.view.members.filter((member) => !member.leaving && !this.isReachable(member));
      const ids = silent.map(({ id }) => id);
      this.outages.whileMember(ids, this.connected);
      this.replicationLog.review(this.placement.view, [this.status(), ...this.peers()]);
    }
  }

  private planStandIn(): void {
    this.standInAtMs = this.runtime.nowMs() + this.leaseMs * (1 + this.runtime.random());
  }

  private found(founders: Status[]): void {
    const { replication, shape } = this.options;
    const members = founders.map(({ member }) => member);
    const first = firstView(this.randomId().toString(36), members, replication, shape);
    this.formedAtMs = this.runtime.nowMs();
    this.adopt(this.restoreBy(founders)?.applyTo(first) ?? first);
  }

  private restoreBy(founders: Status[]): Restore | undefined {
    const seal = this.events.past()?.seal;
    if (!seal) return undefined;
    const isSeed = ({ address }: Member): boolean => address === this.self.address || this.seeds.includes(address);
    const witnesses = founders.filter((status) => isSeed(status.member) && isWitnessOf(seal.formation, status)).length;
    const restore = new Restore(seal, founders);
    const reason = restore.obstacle({ witnesses, total: this.seeds.count(this.self).total });
    if (!reason) return restore;
    this.options.log.warn({ reason }, 'forming a cluster without the snapshots');
    return undefined;
  }

  private async lead(placement: Placement, statuses: Status[]): Promise<void> {
    const nowMs = this.runtime.nowMs();
    const { deadAfterMs, shape, log } = this.options;
    const sinceRemovalMs = nowMs - this.removalSeenAtMs;
    const sinceViewMs = nowMs - this.enteredAtMs;
    const outlook: Outlook = { view: placement.view, statuses, sinceRemovalMs, sinceViewMs, deadAfterMs, shape };
    if (nowMs < this.proposeAgainAtMs) return;
    if (leaderOf(outlook)?.incarnation !== this.self.incarnation) {
      // The leader may lack a link to a node that is waiting, so now and then the others look too.
      if (nowMs < this.standInAtMs || indexIn(placement.voters, this.self) < 0) return;
      this.planStandIn();
    }
    const plan = planNextView(outlook);
    if (!plan) return;
    log.info({ view: plan.view.number, reason: plan.reason }, 'proposing a view');
    this.proposeAgainAtMs = Infinity;
    const chosen = await this.agreement.propose(plan.view);
    // A random pause keeps two leaders from cancelling each other for ever.
    this.proposeAgainAtMs = chosen ? 0 : this.runtime.nowMs() + this.runtime.random() * 2 * TICK_MS;
    if (chosen && this.placement === placement) this.adopt(chosen);
  }
}
