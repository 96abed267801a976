// When the values that a sealed view left behind may begin a new formation. Nothing is acknowledged in or after a sealed
// view, so its owners' snapshots are as good as their memory, unless another formation has served since.

import type { Log } from '../../base/log.js';
import type { Member } from '../types.js';
import { majority, type View, withOwnersOf } from '../view.js';
import type { Claim, Status } from './status.js';

/** What a node knows of its last run. */
export interface Past {
  /** While 'opening' its file, it enters no view. Until 'known', it keeps all nodes from founding a cluster. */
  phase: 'opening' | 'loading' | 'known';
  claim: Claim;
  /** The view whose values it has loaded. */
  seal: View | undefined;
  /** The members of its last view. Until `waitUntilMs`, no cluster forms unless they and all seeds are back. */
  members: Member[];
  waitUntilMs: number;
  /** No cluster forms sooner, since writes of the last run may still be on their way. */
  notBeforeMs: number;
}

/** Whether this node, which has no view, keeps all others from founding one. */
export function delaysFounding(
  past: Past,
  self: Member,
  peers: Status[],
  isSeedSilent: boolean,
  nowMs: number,
): boolean {
  if (past.phase !== 'known' || nowMs < past.notBeforeMs) return true;
  const nodes = [{ member: self, claim: past.claim }, ...peers];
  const isBack = ({ id, incarnation }: Member): boolean =>
    nodes.some(({ member, claim }) => member.id === id || claim?.incarnation === incarnation);
  return nowMs < past.waitUntilMs && (isSeedSilent || !past.members.every(isBack));
}

/** Only a member of a sealed view has values to load. */
export function sawSealed({ phase, claim }: Past, formation: string): boolean {
  return claim.formation === formation && (phase === 'loading' || claim.holdsValues);
}

function isWitnessOf(formation: string, { claim }: Pick<Status, 'claim'>): boolean {
  return claim?.formation === formation && claim.isWitness;
}

/** The node with the highest founds the cluster. It must hold values, since only such a node knows their sealed view. */
export function precedenceOf({ claim }: Status, fresh: Status[]): number {
  if (!claim?.holdsValues || !fresh.every((status) => status.claim)) return 0;
  return fresh.filter((status) => isWitnessOf(claim.formation, status)).length;
}

/**
 * How many seeds must be sure that nothing was served since the seal. A majority is not enough. Of five seeds, A, B and
 * C found a cluster, and only A and B enter it and take writes. C, D and E are then a majority that knows nothing of it.
 */
function witnessesNeeded(seedCount: number): number {
  return Math.max(majority(seedCount), seedCount - majority(majority(seedCount)) + 1);
}

export interface Founding {
  /** The sealed view whose values this node has loaded. */
  seal: View;
  founders: Status[];
  self: Member;
  seeds: { includes(address: string): boolean; count(self: Member): { total: number } };
}

/** The first view of a cluster that begins with the snapshots, or `first` as it is if they do not count. */
export function withSnapshots(first: View, { seal, founders, self, seeds }: Founding, log: Log): View {
  const isSeed = ({ address }: Member): boolean => address === self.address || seeds.includes(address);
  const witnesses = founders.filter((status) => isSeed(status.member) && isWitnessOf(seal.formation, status)).length;
  const restore = new Restore(seal, founders);
  const reason = restore.obstacle({ witnesses, total: seeds.count(self).total });
  if (!reason) return restore.applyTo(first);
  log.warn({ reason }, 'forming a cluster without the snapshots');
  return first;
}

export class Restore {
  constructor(
    private readonly seal: View,
    private readonly founders: Status[],
  ) {}

  /** Why the snapshots do not count, if they do not. */
  obstacle(seeds: { witnesses: number; total: number }): string | undefined {
    const { seal, founders } = this;
    const unaware = founders.find(({ claim }) => !claim);
    if (unaware) return `${unaware.member.id} has no SHOAL_SNAPSHOT_PATH, so it cannot tell what it has served since`;
    const stray = this.stray();
    if (stray) return `${stray.member.id} has served in another cluster`;
    const needed = witnessesNeeded(seeds.total);
    if (seeds.witnesses < needed) {
      return `${seeds.witnesses} of ${seeds.total} seeds can tell that nothing was served since, and it takes ${needed}`;
    }
    const back = seal.members.filter((member) => this.successorOf(member)).length;
    if (back < majority(seal.members.length)) return `only ${back} of ${seal.members.length} sealed members are back`;
    return undefined;
  }

  /** Each partition stays with the owners that hold its values, and moves from there as it would after a crash. */
  applyTo(first: View): View {
    const heirs = this.seal.members.map((member) => {
      const successor = this.successorOf(member);
      return successor?.claim?.holdsValues ? successor.member : member;
    });
    return { ...withOwnersOf(first, { ...this.seal, members: heirs }), restoredFrom: this.seal.formation };
  }

  private stray(): Status | undefined {
    const known = ['', this.seal.formation, this.seal.restoredFrom];
    return this.founders.find(({ claim }) => !known.includes(claim?.formation));
  }

  private successorOf({ incarnation }: Member): Status | undefined {
    return this.founders.find(
      (status) => isWitnessOf(this.seal.formation, status) && status.claim?.incarnation === incarnation,
    );
  }
}
