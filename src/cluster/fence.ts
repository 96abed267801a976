import type { Placement } from './placement.js';
import type { Member } from './types.js';

/** Says whom a message is for. A node that has restarted since, or is in another view, refuses it. */
export interface Fence {
  formation: string;
  view: number;
  incarnation: number;
}

export function fenceFor({ view }: Placement, member: Member): Fence {
  return { formation: view.formation, view: view.number, incarnation: member.incarnation };
}
