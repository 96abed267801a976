import { hashId } from '../../base/ids.js';
import { ignore, type Runtime } from '../../base/runtime.js';
import { type Fence, fenceFor } from '../../cluster/fence.js';
import type { Membership } from '../../cluster/membership.js';
import type { Network } from '../../cluster/network.js';
import type { Placement } from '../../cluster/placement.js';
import { LEASE_MARGIN } from '../../cluster/timing.js';
import type { ValueStore } from '../../store/types.js';
import { GRANT_MS } from '../limits.js';
import type { NearWaits } from '../types.js';
import type { Granted } from './grantor.js';

const GRANTS_FROM_PROTOCOL = 2;
const RENEW_MS = GRANT_MS / 3;
/** Grants are asked for until this long after the last read. */
const LINGER_MS = 1000;
const NOTICE_SLOTS = 4096;
const CALL = { timeoutMs: GRANT_MS, urgent: true };

export interface GrantRequest {
  fence: Fence;
  /** The asker's index among the members. */
  holder: number;
  /** The number of the last missed key that this grantor has told it of. */
  heardUpTo: number;
  /** Near clients serve under it, so even a write with `consistency=one` should wait. */
  lends?: boolean;
}

/** The grants that this node holds, and which of its copies they let it serve. */
export class Holder {
  /** Counts new epochs and notices of missed changes. A read notes it as it begins. */
  sequence = 0;
  private epochAt = 0;
  /** By hash, the last notice that may have been for the key. */
  private readonly noticeAt = new Float64Array(NOTICE_SLOTS);
  /** By member. */
  private held: { term: number; heardUpTo: number; untilMs: number; lendUntilMs: number }[] = [];
  private untilMs = -Infinity;
  private wantedUntilMs = -Infinity;
  private lendsUntilMs = -Infinity;
  private isRenewing = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly network: Network,
    private readonly membership: Membership,
    private readonly store: ValueStore,
    private readonly near: NearWaits,
  ) {}

  /** Whether every member can give a grant. */
  get canBeGranted(): boolean {
    const { placement, self } = this.membership;
    return (placement?.view.members ?? []).every(
      (member) =>
        member.incarnation === self.incarnation ||
        (this.membership.isReachable(member) && this.network.protocolOf(member.address) >= GRANTS_FROM_PROTOCOL),
    );
  }

  viewChanged(placement: Placement | undefined): void {
    this.held = (placement?.view.members ?? []).map((_, index) => ({
      term: 0,
      heardUpTo: 0,
      untilMs: index === placement?.selfIndex ? Infinity : -Infinity,
      lendUntilMs: index === placement?.selfIndex ? Infinity : -Infinity,
    }));
    this.untilMs = -Infinity;
    this.newEpoch();
  }

  /** Whether this node may serve its confirmed copies now. Asking makes it keep its grants up for a while. */
  holdsAll(nowMs: number): boolean {
    this.wantedUntilMs = nowMs + LINGER_MS;
    if (!this.isRenewing) this.renew();
    return nowMs < this.untilMs;
  }

  /** How long it may let near clients serve its confirmed copies. Asking makes it keep its grants up for a while. */
  lendUntilMs(nowMs: number): number {
    this.lendsUntilMs = nowMs + LINGER_MS;
    this.holdsAll(nowMs);
    return Math.min(...this.held.map(({ lendUntilMs }) => lendUntilMs));
  }

  /** Whether a quorum read that began at this `sequence` may confirm a copy. */
  mayConfirm(beganAt: number, hash: number): boolean {
    return beganAt >= this.epochAt && beganAt >= this.noticeAt[hash & (NOTICE_SLOTS - 1)];
  }

  /** A majority has changes to these keys that this node may lack. */
  missed(ids: readonly string[]): void {
    const { cursor } = this.store;
    this.sequence++;
    for (const id of ids) {
      const hash = hashId(id);
      this.noticeAt[hash & (NOTICE_SLOTS - 1)] = this.sequence;
      if (cursor.seek(id, hash, 0)) cursor.doubt();
      this.near.changed(id);
    }
  }

  stop(): void {
    this.wantedUntilMs = -Infinity;
  }

  private newEpoch(): void {
    this.epochAt = ++this.sequence;
    this.store.doubtAll();
    this.near.doubtAll();
  }

  private renew(): void {
    const { placement, isMember } = this.membership;
    const askedAtMs = this.runtime.nowMs();
    this.isRenewing = askedAtMs < this.wantedUntilMs;
    if (!this.isRenewing) return;
    this.runtime.after(RENEW_MS, () => this.renew());
    if (!placement || !isMember || !this.canBeGranted) return;
    for (const [index, member] of placement.view.members.entries()) {
      if (index === placement.selfIndex) continue;
      const { heardUpTo } = this.held[index];
      const request: GrantRequest = { fence: fenceFor(placement, member), holder: placement.selfIndex, heardUpTo };
      if (askedAtMs < this.lendsUntilMs) request.lends = true;
      this.network.call<Granted | null>(member.address, 'grant', request, CALL).then((granted) => {
        if (granted && this.membership.placement === placement) this.onGrant(index, granted, askedAtMs, request.lends);
      }, ignore);
    }
  }

  /** The grantor counts from its answer, which came after the asking. Its clock may also run faster. */
  private onGrant(index: number, [term, missedUpTo, missed]: Granted, askedAtMs: number, lends = false): void {
    const grant = this.held[index];
    if (term < grant.term) return;
    if (term > grant.term) this.newEpoch();
    else if (missedUpTo > grant.heardUpTo) this.missed(missed);
    grant.term = term;
    grant.heardUpTo = Math.max(grant.heardUpTo, missedUpTo);
    grant.untilMs = Math.max(grant.untilMs, askedAtMs + GRANT_MS / LEASE_MARGIN);
    if (lends) grant.lendUntilMs = Math.max(grant.lendUntilMs, askedAtMs + GRANT_MS / LEASE_MARGIN);
    this.untilMs = Math.min(...this.held.map(({ untilMs }) => untilMs));
  }
}
