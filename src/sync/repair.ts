import { nextTurn, type Runtime, sleep } from '../base/runtime.js';
import { type Fence, fenceFor } from '../cluster/fence.js';
import type { Membership } from '../cluster/membership.js';
import type { Network } from '../cluster/network.js';
import type { Placement } from '../cluster/placement.js';
import type { Member } from '../cluster/types.js';
import { indexIn } from '../cluster/view.js';
import type { Replicated } from './types.js';

/** All peers are compared in about this time, but never two within `GAP_MS_MIN`. */
const CYCLE_MS = 2000;
const GAP_MS_MIN = 500;
const CALL_MS = 2000;
/** Under load some digests always differ. A comparison stops after so many records with nothing to copy. */
const FRUITLESS_RECORDS_MAX = 10_000;
/** What a listing costs by itself, in records. */
const LISTING_COST = 50;

interface DigestRequest {
  fence: Fence;
  kind: string;
  asker: number;
  /** The reply is null if the digests sum to one of these, since the asker then has nothing to do. */
  unless: number[];
}

/** What is known about one kind of data on one peer, in one view. */
interface Comparison {
  partitions: number[];
  /** By position in `partitions`: both digests, mixed, when repair last found nothing more to do. */
  settled: Int32Array;
  /** Both sums when that was so for every partition. */
  settledSums: [number, number] | undefined;
  cursor: number;
}

const mix = (a: number, b: number): number => (Math.imul(a, 0x9e3779b1) + b) | 0;
const sumOf = (digests: number[]): number => digests.reduce(mix, 0);

function partitionsSharedWith({ view, selfIndex }: Placement, peerIndex: number): number[] {
  return [...view.owners.keys()].filter((partition) => {
    const owners = view.owners[partition];
    return owners.includes(selfIndex) && owners.includes(peerIndex);
  });
}

/** Compares digests with one peer after another, so that an owner that missed writes catches up with no reads. */
export class BackgroundRepair {
  readonly counts = { rounds: 0, partitions: 0, copied: 0 };
  private comparisons = new Map<string, Comparison>();
  private comparisonsFor: Placement | undefined;
  private stopped = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly network: Network,
    private readonly membership: Membership,
    private readonly kinds: readonly Replicated[],
  ) {
    network.handle<DigestRequest>('digests', ({ fence, kind: name, asker, unless }) => {
      const { placement } = membership;
      const kind = kinds.find((candidate) => candidate.name === name);
      if (!placement || !kind || !membership.admits(fence)) return null;
      const digests = this.comparison(placement, kind, asker).partitions.map((partition) => kind.digest(partition) | 0);
      return unless.includes(sumOf(digests)) ? null : digests;
    });
  }

  async run(): Promise<void> {
    for (let round = 0; !this.stopped; round++) {
      const peerCount = (this.membership.placement?.view.members.length ?? 1) - 1;
      await sleep(this.runtime, Math.max(GAP_MS_MIN, CYCLE_MS / Math.max(2, peerCount)));
      const { placement } = this.membership;
      if (!placement || this.stopped) continue;
      await this.releaseStrays(placement);
      const peers = placement.view.members.filter((_, index) => index !== placement.selfIndex);
      const peer = peers[round % peers.length];
      if (!peer || placement.selfIndex < 0 || !this.membership.isReachable(peer)) continue;
      for (const kind of this.kinds) await this.compare(placement, kind, peer);
    }
  }

  stop(): void {
    this.stopped = true;
  }

  private isCurrent(placement: Placement): boolean {
    return !this.stopped && this.membership.placement === placement;
  }

  private comparison(placement: Placement, kind: Replicated, peerIndex: number): Comparison {
    if (this.comparisonsFor !== placement) this.comparisons = new Map();
    this.comparisonsFor = placement;
    const key = `${peerIndex} ${kind.name}`;
    let comparison = this.comparisons.get(key);
    if (!comparison) {
      const partitions = partitionsSharedWith(placement, peerIndex);
      comparison = { partitions, settled: new Int32Array(partitions.length), settledSums: undefined, cursor: 0 };
      this.comparisons.set(key, comparison);
    }
    return comparison;
  }

  private async compare(placement: Placement, kind: Replicated, peer: Member): Promise<void> {
    if (!this.isCurrent(placement)) return;
    const comparison = this.comparison(placement, kind, indexIn(placement.view.members, peer));
    const { partitions, settled, settledSums } = comparison;
    if (partitions.length === 0) return;
    const mine = partitions.map((partition) => kind.digest(partition) | 0);
    const mySum = sumOf(mine);
    const unless = settledSums?.[0] === mySum ? settledSums : [mySum];
    const request: DigestRequest = {
      fence: fenceFor(placement, peer),
      kind: kind.name,
      asker: placement.selfIndex,
      unless,
    };
    const theirs = await this.network
      .call<number[] | null>(peer.address, 'digests', request, { timeoutMs: CALL_MS })
      .catch(() => null);
    this.counts.rounds++;
    if (!theirs) return;

    let allowance = FRUITLESS_RECORDS_MAX;
    let isSettled = true;
    for (let step = 0; step < partitions.length; step++) {
      const at = comparison.cursor;
      comparison.cursor = (at + 1) % partitions.length;
      // Owners that evicted different keys differ for good. Once that is known, they are left alone until one changes.
      const pair = mix(mine[at], theirs[at]);
      if (mine[at] === theirs[at] || settled[at] === pair) continue;
      const { compared, copied, failed } = await kind.repair(partitions[at], peer);
      this.counts.partitions++;
      this.counts.copied += copied;
      if (failed) isSettled = false;
      else settled[at] = pair;
      if (copied === 0) allowance -= compared + LISTING_COST;
      if (allowance <= 0 || !this.isCurrent(placement) || !this.membership.isReachable(peer)) return;
    }
    comparison.settledSums = isSettled ? [mySum, sumOf(theirs)] : undefined;
  }

  private async releaseStrays(placement: Placement): Promise<void> {
    // A node that is still joining may hold artifacts of the very partitions that it is about to own.
    if (placement.selfIndex < 0 && !this.membership.self.leaving) return;
    for (const [partition, route] of placement.routes.entries()) {
      if (route.selfAt >= 0) continue;
      for (const kind of this.kinds) {
        if (kind.digest(partition) === 0 || !this.isCurrent(placement)) continue;
        await kind.release(partition);
        await nextTurn(this.runtime);
      }
    }
  }
}
