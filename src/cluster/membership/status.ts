import type { Member } from '../types.js';
import type { View } from '../view.js';

/** What a node says of the last formation that it entered, in this run or an earlier one. */
export interface Claim {
  /** Empty for none. */
  formation: string;
  incarnation: number;
  /** It is sure that it has entered no other formation since. A node that crashed cannot be. */
  isWitness: boolean;
  /** It has loaded the values that it held when that formation was sealed. */
  holdsValues: boolean;
}

/** What a node says about itself in every ping and in every answer to one. */
export interface Status {
  member: Member;
  /** Its last incarnation, if it gave that up without a restart. The first release does not say. */
  formerly?: number;
  /** Grows with each status that a process gives, so that a late one is known. */
  sequence: number;
  /**
   * 'fresh': it has no view. 'outsider': it is joining, has left, or is in a sealed view. 'member': its view lists it.
   */
  role: 'fresh' | 'outsider' | 'member';
  /** Empty and 0 while fresh. */
  formation: string;
  view: number;
  memberCount: number;
  formationAgeMs: number;
  /** It has accepted a next view, and so no longer confirms this one. */
  accepted: boolean;
  /** It reaches a majority of the voters. */
  connected: boolean;
  /** It has reached no majority for longer than a membership lease lasts. */
  stuck: boolean;
  /** It holds a membership lease. */
  leased: boolean;
  /** The number of the view whose moves it has caught up with. */
  caughtUpIn: number;
  /** The partitions that it has yet to fetch in its view, if any. The first release does not say. */
  toFetch?: number;
  /** The members that do not answer it: incarnation, and milliseconds of silence. */
  silent: [number, number][];
  /** Nobody may found a cluster yet: the one that it left may still be serving, or a restore is not ready. */
  cooling: boolean;
  /** It is fresh and sees a majority of its seeds, so it will form a cluster once it has waited. */
  mayFound: boolean;
  /** It took writes in a rival formation, which this one's values know nothing of. */
  diverged: boolean;
  /** Its purge marks are piling up, and can go only once every member has answered or been removed. */
  needsAll?: boolean;
  /** The number of copies that it was started with. The first release does not say. */
  replication?: number;
  /** Its version clock, so that a node with a slow wall clock catches up before it writes. */
  version?: number;
  /** Only a node with a snapshot folder makes one. */
  claim?: Claim;
}

export function isInView(status: Status | undefined, view: View): status is Status {
  return status?.formation === view.formation && status.view === view.number;
}
