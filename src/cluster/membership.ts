import type { Runtime } from '../base/runtime.js';
import type { Fence } from './fence.js';
import { Agreement } from './membership/agreement.js';
import { type Contact, Contacts } from './membership/contacts.js';
import { foundersWith, hasSeedMajority, outranks, reasonToDissolve } from './membership/formation.js';
import { Leader } from './membership/leader.js';
import { Lease } from './membership/lease.js';
import { OutageLog } from './membership/outage-log.js';
import { ReplicationLog } from './membership/replication-log.js';
import { delaysFounding, sawSealed, withSnapshots } from './membership/restore.js';
import { Seeds } from './membership/seeds.js';
import { isInView, type Status } from './membership/status.js';
import type { MembershipHost, MembershipOptions } from './membership/types.js';
import { Placement } from './placement.js';
import { LEASE_MARGIN, LEASE_MS, pingIntervalMs, TICK_MS } from './timing.js';
import type { Member } from './types.js';
import { firstView, indexIn, isSealed, majority, type View } from './view.js';

/**
 * One node's place in the cluster: which view it is in, and whether it holds a membership lease. Nodes swap a `Status`
 * in every ping. From those a node founds a cluster, follows a peer into a newer view, or gives its formation up.
 */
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
  private readonly leader: Leader;
  private readonly seeds: Seeds;
  private readonly outages: OutageLog;
  private readonly replicationLog: ReplicationLog;
  private readonly watchers: (() => void)[] = [];
  private sequence = 0;
  private formerIncarnation = 0;
  private caughtUpIn = 0;
  private connectedAtMs = 0;
  /** Until then the formation that this node gave up may still be serving, so nobody may found another. */
  private coolUntilMs = -Infinity;
  /** The formation that this node was last a member of. */
  private servedIn = '';
  private fetchAgainAtMs = 0;
  private reviewPlanned = false;
  /** Undefined unless the node is running. */
  private cancelTick: (() => void) | undefined;

  constructor(
    private readonly options: MembershipOptions,
    private readonly host: MembershipHost,
  ) {
    const { runtime, network } = options;
    this.runtime = runtime;
    this.self = { ...options.node, incarnation: this.randomId(), leaving: false };
    this.agreement = new Agreement(runtime, network, () => host.prepareToVote());
    this.leader = new Leader(options, this.agreement, (chosen, from) => {
      if (this.placement === from) this.adopt(chosen);
    });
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

  /** Set once the node has waited for a majority of its seeds for some time. */
  get formingAdvice(): string | undefined {
    return this.outages.advice;
  }

  private get leaseMs(): number {
    return this.placement?.view.leaseMs ?? LEASE_MS;
  }

  start(): void {
    this.tick();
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

  private tick(): void {
    this.cancelTick = this.runtime.after(TICK_MS, () => this.tick());
    for (const { address } of this.others()) this.contacts.want(address);
    this.seeds.tick(this.self, this.isMember);
    this.contacts.tick((contact) => this.pingIntervalMsOf(contact));
    this.review();
    this.logOutages();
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
    // A seed may be a second name for a member, which is pinged under its own.
    const isAlias = status !== undefined && status.member.address !== address && status.formation === view.formation;
    return isAlias ? 3 * this.leaseMs : 4 * TICK_MS;
  }

  private status(): Status {
    const view = this.placement?.view;
    const nowMs = this.runtime.nowMs();
    const silent = view?.members.filter((member) => !this.isReachable(member)) ?? [];
    const past = this.host.past();
    const toFetch = this.host.partitionsToFetch();
    const isDelaying =
      !view &&
      past !== undefined &&
      delaysFounding(past, this.self, this.peers(), this.seeds.silent().length > 0, nowMs);
    const status: Status = {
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
      needsAll: this.host.needsAll(),
      replication: this.options.replication,
      version: this.host.versions.next(),
    };
    if (past) status.claim = past.claim;
    if (toFetch > 0) status.toFetch = toFetch;
    if (this.formerIncarnation > 0) status.formerly = this.formerIncarnation;
    return status;
  }

  private announce(): void {
    for (const { address } of this.others()) this.contacts.probe(address);
    this.reviewSoon();
  }

  private onStatus(status: Status, previous: Status | undefined, pingedAtMs: number | undefined): void {
    const view = this.placement?.view;
    this.host.versions.observe(status.version ?? 0);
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
    const past = this.host.past();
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
      this.diverged = this.servedIn !== view.formation && this.host.lastWriteAtMs() > valuesFromMs;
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
    this.sealed = this.isMember && isSealed(view);
    this.agreement.beginView(view, this.sealed ? [] : placement.voters, this.self);
    if (this.isMember && !this.sealed) {
      this.lease.beginView(placement.voters, this.self, view.leaseMs, nowMs);
      this.servedIn = view.formation;
      this.diverged = false;
    } else {
      this.lease.end();
    }
    if (!previous) this.connectedAtMs = nowMs;
    this.leader.beginView(view, previous?.view, nowMs);
    this.checkConnection();
    const members = view.members.map(({ id }) => id);
    this.options.log.info({ formation: view.formation, view: view.number, members }, 'entered a new view');
    this.host.viewChanged(placement, previous);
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
    // A node that has left needs a new incarnation too. It could meet an older view that lists it, and vote there twice.
    if (this.isMember || this.self.leaving) this.self = { ...this.self, incarnation: this.randomId() };
    this.placement = undefined;
    this.connected = false;
    this.caughtUpIn = 0;
    this.lease.end();
    this.agreement.end();
    this.host.viewChanged(undefined, undefined);
    this.tellWatchers();
  }

  private tellWatchers(): void {
    for (const watcher of this.watchers) watcher();
  }

  private checkConnection(): void {
    const voters = this.placement?.voters ?? [];
    const wasConnected = this.connected;
    // A and B may each found a cluster that lists C. C enters B's and still answers A, but must not count for A.
    const isWithUs = (voter: Member): boolean => {
      const status = voter.address === this.self.address ? undefined : this.contacts.at(voter.address)?.status;
      return this.isReachable(voter) && (!status?.formation || status.formation === this.placement?.view.formation);
    };
    this.connected = !this.sealed && voters.filter(isWithUs).length >= majority(voters.length);
    if (wasConnected) this.connectedAtMs = this.runtime.nowMs();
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
    this.host.reviewed();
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
      else if (this.connected) void this.leader.review(placement, this.self, [self, ...peers]);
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

  private found(founders: Status[]): void {
    const { replication, shape, log } = this.options;
    const members = founders.map(({ member }) => member);
    const first = firstView(this.randomId().toString(36), members, replication, shape);
    this.formedAtMs = this.runtime.nowMs();
    const seal = this.host.past()?.seal;
    this.adopt(seal ? withSnapshots(first, { seal, founders, self: this.self, seeds: this.seeds }, log) : first);
  }
}
