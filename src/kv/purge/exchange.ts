import { type Fence, fenceFor } from '../../cluster/fence.js';
import { gather } from '../../cluster/gather.js';
import type { Network } from '../../cluster/network.js';
import type { Placement } from '../../cluster/placement.js';
import type { Member } from '../../cluster/types.js';
import { DEADLINE_MS } from '../limits.js';
import type { Context } from '../quorum/attempt.js';
import type { Mark, MarkNews } from './marks.js';

interface Offer {
  fence: Fence;
  marks: readonly Mark[];
  heardUpTo: number;
  /** See `Batch.isGrantor`. */
  isGrantor?: boolean;
}

export interface Receipt {
  leased: boolean;
  /** Above every version that the peer has seen. */
  version: number;
  /** No write at or below it may be accepted. */
  writeFloor: number;
  /** For each mark offered. */
  swept: boolean[];
  /** Likewise, whether the peer knows that every member has swept it. Peer protocol 1 does not say. */
  settled?: boolean[];
  news: MarkNews;
}

/** Trades purge marks with peers. In a catch-up, it gives a new owner the marks and promises of the old ones. */
export class MarkExchange {
  private readonly asked = new WeakMap<Placement, Map<Member, Promise<Receipt | undefined>>>();

  constructor(
    private readonly node: Context,
    private readonly network: Network,
  ) {
    const { replica, membership, runtime, versions } = node;
    network.handle<Offer>('marks', ({ fence, marks, heardUpTo, isGrantor }) => {
      if (!membership.admits(fence)) return null;
      if (marks.length > 0 && !isGrantor && !replica.grantor.admitsUngranted()) return null;
      for (const mark of marks) replica.marks.add(mark);
      const receipt: Receipt = {
        leased: membership.lease.isHeld(runtime.nowMs()),
        version: versions.next(),
        writeFloor: replica.promises.highest,
        swept: marks.map((mark) => replica.marks.hasSwept(mark)),
        settled: marks.map((mark) => replica.marks.isSettled(mark)),
        news: replica.marks.newsAfter(heardUpTo),
      };
      return marks.length > 0 ? replica.near.whenSettled(receipt) : receipt;
    });
  }

  /** Undefined if the member did not answer in this view. */
  async offer(placement: Placement, member: Member, marks: readonly Mark[]): Promise<Receipt | undefined> {
    const { replica, versions, membership } = this.node;
    const offer: Offer = {
      fence: fenceFor(placement, member),
      marks,
      isGrantor: placement.selfIndex >= 0,
      heardUpTo: replica.marks.heardFrom(member.incarnation),
    };
    const receipt = await this.network
      .call<Receipt | null>(member.address, 'marks', offer, { timeoutMs: DEADLINE_MS })
      .catch(() => null);
    if (!receipt?.leased) membership.contacts.probe(member.address);
    if (!receipt) return undefined;
    replica.marks.hear(member.incarnation, receipt.news);
    versions.observe(Math.max(receipt.version, receipt.writeFloor));
    return receipt;
  }

  /** Marks belong to no partition, so each source is asked once in a view. */
  async catchUp(partition: number, sources: readonly Member[]): Promise<number> {
    const { placement } = this.node.membership;
    if (!placement) throw new Error('this node has left the view');
    const asked = this.asked.get(placement) ?? new Map<Member, Promise<Receipt | undefined>>();
    this.asked.set(placement, asked);
    const calls = sources.map(async (source) => {
      if (!asked.has(source)) asked.set(source, this.offer(placement, source, []));
      const receipt = await asked.get(source);
      if (receipt) this.node.replica.promises.raiseFloor(receipt.writeFloor);
      else asked.delete(source);
      return receipt;
    });
    const needed = placement.otherOwnersNeeded(partition);
    if ((await gather(calls, needed)).length < needed) throw new Error('too few owners told their marks');
    return 0;
  }
}
