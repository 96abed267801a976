import type { Placement } from './placement.js';
import type { Member } from './types.js';

/** A replica serves a message only if it is this very member, in this very view. */
export interface Fence {
  formation: string;
  view: number;
  incarnation: number;
}

export function fenceFor({ view }: Placement, member: Member): Fence {
  return { formation: view.formation, view: view.number, incarnation: member.incarnation };
}
