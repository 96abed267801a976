import { ignore, type Runtime } from '../../base/runtime.js';
import { type Fence, fenceFor } from '../../cluster/fence.js';
import type { Membership } from '../../cluster/membership.js';
import type { Network } from '../../cluster/network.js';
import type { Placement } from '../../cluster/placement.js';
import type { Member } from '../../cluster/types.js';
import { DEADLINE_MS, GRANT_MS } from '../limits.js';
import type { NearWaits } from '../types.js';
import type { Grant, Grantor, Wait } from './grantor.js';
import type { GrantRequest, Holder } from './holder.js';

const NOTICE_CALL = { timeoutMs: GRANT_MS, urgent: true };

interface Notice {
  fence: Fence;
  ids: readonly string[];
}

/** A write, a round or a purge that a majority has. */
export interface Committed {
  placement: Placement;
  sentAtMs: number;
  /** The members that may read its keys locally, and are not known to have it. This node may be among them. */
  behind: readonly Member[];
  /** For `consistency=one`. Of the other members, it waits only for those that lend their grants to near clients. */
  isConsistencyOne?: boolean;
  /** Its keys. A purge has none to name, so only its mark will do. */
  ids?(): readonly string[];
}

/** Takes what is learned about the members that were behind. Either call may come at any time, and again. */
export interface Pending {
  /** It stored the change, or holds a newer record and has restarted that record's ghost time. */
  has(member: Member): void;
  /** It refused the change, or the call failed. */
  lacks(member: Member): void;
}

/** The one step between a majority that has a change and the caller who is told so. */
export class Acknowledger {
  constructor(
    readonly runtime: Runtime,
    readonly network: Network,
    private readonly membership: Membership,
    private readonly grantor: Grantor,
    private readonly holder: Holder,
    private readonly near: NearWaits,
  ) {
    network.handle<GrantRequest>('grant', (request) =>
      membership.admits(request.fence) ? grantor.give(request.holder, request.heardUpTo, request.lends) : null,
    );
    network.handle<Notice>('grant.missed', ({ fence, ids }) => {
      if (!membership.admits(fence)) return false;
      holder.missed(ids);
      return near.whenSettled(true, () => ids);
    });
  }

  /**
   * Calls `then`, perhaps before it returns, once no owner can serve what the change replaced. Unless it is
   * acknowledged there, the change must be made again. Gives undefined if there was nothing to wait for.
   */
  acknowledge(change: Committed, then: (isAcknowledged: boolean) => void): Pending | undefined {
    // The clock is read afresh: this process may have been paused, and the owners' ghosts may be gone by now.
    const nowMs = this.runtime.nowMs();
    let pending: Stragglers | undefined;
    for (const member of change.behind) {
      if (member.incarnation === this.membership.self.incarnation) {
        if (change.ids && !change.isConsistencyOne) this.holder.missed(change.ids());
        continue;
      }
      const grant = this.grantor.grantOf(change.placement, member);
      if (change.isConsistencyOne ? nowMs >= grant.lentUntilMs : grant.passOver(nowMs, change.ids)) continue;
      pending ??= new Stragglers(this, change, then);
      pending.add(member, grant, nowMs);
    }
    // Other owners hold their replies back for their near clients. This node has sent itself none.
    const clients = this.near.isSettled ? undefined : this.near.settled(change.ids?.());
    if (clients) {
      pending ??= new Stragglers(this, change, then);
      pending.addClients(clients);
    }
    if (!pending) then(nowMs - change.sentAtMs <= DEADLINE_MS);
    return pending;
  }
}

/** Each is done with when it has the change, has been told that it lacks it, or its grant has run out. */
class Stragglers implements Pending {
  private readonly left: { member: Member; grant: Grant; wait: Wait; isTold: boolean }[] = [];
  private awaitsClients = false;

  constructor(
    private readonly node: Pick<Acknowledger, 'runtime' | 'network'>,
    private readonly change: Committed,
    private readonly onEnd: (isAcknowledged: boolean) => void,
  ) {}

  add(member: Member, grant: Grant, sinceMs: number): void {
    const wait = {
      sinceMs,
      onLate: () => this.lacks(member),
      onPassedOver: () => this.has(member),
      previous: undefined,
      next: undefined,
    };
    this.left.push({ member, grant, wait, isTold: false });
    grant.addWait(wait);
  }

  addClients(settled: Promise<void>): void {
    this.awaitsClients = true;
    void settled.then(() => {
      this.awaitsClients = false;
      this.endIfDone();
    });
  }

  has(member: Member): void {
    const at = this.left.findIndex((each) => each.member === member);
    if (at < 0) return;
    const [{ grant, wait }] = this.left.splice(at, 1);
    grant.removeWait(wait);
    this.endIfDone();
  }

  lacks(member: Member): void {
    const { placement, ids } = this.change;
    const straggler = this.left.find((each) => each.member === member);
    if (!straggler || straggler.isTold || !ids) return;
    straggler.isTold = true;
    const notice: Notice = { fence: fenceFor(placement, member), ids: ids() };
    this.node.network
      .call<boolean>(member.address, 'grant.missed', notice, NOTICE_CALL)
      .then((isHeard) => isHeard && this.has(member), ignore);
  }

  private endIfDone(): void {
    if (this.left.length > 0 || this.awaitsClients) return;
    this.onEnd(this.node.runtime.nowMs() - this.change.sentAtMs <= DEADLINE_MS);
  }
}
