// What the next view should be. Safety never rests on these choices, except for two: a move ends only when its
// fetchers have caught up in this very view, and a lost partition is reset only after the old leases are over.

import type { Shape } from '../ring.js';
import { HURRIED_GRACE_SHARE, LEASE_MARGIN, SEAL_WAIT_MS, SUSPECT_MS } from '../timing.js';
import type { Member } from '../types.js';
import {
  fetchersOf,
  indexIn,
  isAtRest,
  isLost,
  majority,
  ownsAnything,
  type View,
  votersOf,
  withLostReset,
  withMembers,
  withMovesDone,
} from '../view.js';
import { isInView, type Status } from './status.js';

export interface Outlook {
  view: View;
  /** Of the nodes that this one reaches, itself included. */
  statuses: Status[];
  /** Since this node learned of the last removal of an owner. */
  sinceRemovalMs: number;
  /** Since it entered this view. */
  sinceViewMs: number;
  deadAfterMs: number;
  shape: Shape;
}

export interface Plan {
  view: View;
  reason: string;
}

function statusOf({ statuses }: Outlook, member: Member): Status | undefined {
  return statuses.find((status) => status.member.incarnation === member.incarnation);
}

/** The first voter that reaches a majority proposes. Two at once are safe, only slower. */
export function leaderOf(outlook: Outlook): Member | undefined {
  return votersOf(outlook.view).find((voter) => {
    const status = statusOf(outlook, voter);
    return status?.connected && status.formation === outlook.view.formation;
  });
}

/** Nodes that have seen this view and want to be in the next. */
export function applicants({ view, statuses }: Pick<Outlook, 'view' | 'statuses'>): Status[] {
  return statuses.filter((status) => status.role === 'outsider' && !status.member.leaving && isInView(status, view));
}

/** For how long a majority has heard nothing from the member. One slow observer cannot have anyone thrown out. */
function agreedSilenceMs(outlook: Outlook, member: Member): number {
  if (statusOf(outlook, member)) return 0;
  const voters = votersOf(outlook.view);
  const reports = voters.map((voter) => {
    const report = statusOf(outlook, voter)?.silent.find(([incarnation]) => incarnation === member.incarnation);
    return report?.[1] ?? 0;
  });
  return reports.sort((a, b) => b - a)[majority(voters.length) - 1];
}

function admit(outlook: Outlook, present: Member[]): { members: Member[]; diverged: boolean } {
  // If the node at a member's address has seen this view and is not in it, that member has restarted, and is gone.
  const outsiders = outlook.statuses.filter((status) => status.role === 'outsider' && isInView(status, outlook.view));
  let members = present.filter((member) => !outsiders.some((status) => status.member.address === member.address));
  let diverged = false;
  for (const status of applicants(outlook)) {
    const { id, address } = status.member;
    // The same id at another address may be a node that moved, or a second one. The old member must fall silent first.
    const namesake = members.find((member) => member.id === id && member.address !== address);
    if (namesake && agreedSilenceMs(outlook, namesake) < SUSPECT_MS) continue;
    members = [...members.filter((member) => member.id !== id && member.address !== address), status.member];
    diverged ||= status.diverged;
  }
  return { members, diverged };
}

function withoutDead(outlook: Outlook, candidates: Member[]): Member[] {
  const { view, deadAfterMs } = outlook;
  const isDrainWaiting = candidates.some((member) => member.leaving);
  const isAllNeeded = outlook.statuses.some((status) => isInView(status, view) && status.needsAll);
  const answers = view.members.map((member) => statusOf(outlook, member) !== undefined);
  const blocksKeys = (index: number): boolean =>
    view.owners.some(
      (owners) => owners.includes(index) && owners.filter((owner) => answers[owner]).length < majority(owners.length),
    );

  let members = candidates;
  for (const member of candidates) {
    const silenceMs = agreedSilenceMs(outlook, member);
    if (silenceMs < Math.max(SUSPECT_MS, deadAfterMs * HURRIED_GRACE_SHARE)) continue;
    const index = indexIn(view.members, member);
    const isInTheWay = isDrainWaiting || !ownsAnything(view, index);
    const isOverdue = silenceMs >= deadAfterMs;
    // Below the replication factor there is nobody to take its place, and it may yet come back with its data.
    const mustGo = members.length > view.replication ? isOverdue || blocksKeys(index) : isOverdue && blocksKeys(index);
    if (isInTheWay || mustGo || (isOverdue && isAllNeeded)) members = members.filter((other) => other !== member);
  }
  return members;
}

function changeMembers(outlook: Outlook): Plan | undefined {
  const { view } = outlook;
  const present = view.members.map((member) => {
    const latest = statusOf(outlook, member)?.member;
    return (latest?.leaving && !member.leaving) || (latest?.saving && !member.saving) ? latest : member;
  });
  const { members: admitted, diverged } = admit(outlook, present);
  const members = withoutDead(outlook, admitted);
  if (members.length === view.members.length && members.every((member) => view.members.includes(member))) {
    return undefined;
  }
  const next = withMembers(view, members, outlook.shape);
  if (!diverged) return { view: next, reason: 'the members changed' };
  const resetIn = next.resetIn.map(() => next.number);
  return {
    view: { ...next, resetIn },
    reason: 'a rival formation that took writes is joining: all values are dropped',
  };
}

/** Copies move as they do for any new target, so nothing is lost on the way up or down. */
function changeReplication(outlook: Outlook): Plan | undefined {
  const { view, shape } = outlook;
  const staying = view.members.filter((member) => !member.leaving);
  const [replication, ...others] = new Set(staying.map((member) => statusOf(outlook, member)?.replication));
  if (replication === undefined || others.length > 0 || replication === view.replication) return undefined;
  const next = withMembers({ ...view, replication }, view.members, shape);
  return { view: next, reason: `all members name ${replication} as the number of copies` };
}

function endMoves(outlook: Outlook): Plan | undefined {
  const { view } = outlook;
  const isSomeoneLeaving = view.members.some(({ leaving }) => leaving) && view.members.some(({ leaving }) => !leaving);
  if (isAtRest(view) && !isSomeoneLeaving) return undefined;
  const maySeal = view.members.some(({ saving }) => saving) && outlook.statuses.every(({ claim }) => claim);
  if (maySeal && outlook.sinceViewMs < SEAL_WAIT_MS) return undefined;
  const caughtUp = view.members.map((member) => {
    const status = statusOf(outlook, member);
    return isInView(status, view) && status.caughtUpIn === view.number;
  });
  const isDone = view.owners.every(
    (owners, partition) => !isLost(owners) && fetchersOf(view, partition).every((index) => caughtUp[index]),
  );
  if (!isDone) return undefined;
  const next = withMovesDone(view);
  const answering = next.members.filter((member) => statusOf(outlook, member));
  return answering.length >= majority(next.members.length) ? { view: next, reason: 'the data has moved' } : undefined;
}

export function planNextView(outlook: Outlook): Plan | undefined {
  const { view } = outlook;
  if (outlook.sinceRemovalMs >= view.leaseMs * LEASE_MARGIN && view.owners.some(isLost)) {
    return { view: withLostReset(view), reason: 'partitions that lost most of their owners start again empty' };
  }
  const plan = endMoves(outlook) ?? changeMembers(outlook) ?? changeReplication(outlook);
  if (plan) return plan;
  // A voter that has accepted a proposal confirms no lease, so a round that broke off must be brought to an end.
  const isRoundOpen = outlook.statuses.some((status) => isInView(status, view) && status.accepted);
  return isRoundOpen ? { view: { ...view, number: view.number + 1 }, reason: 'an earlier vote broke off' } : undefined;
}
