/** How often a node looks at its contacts and its view. */
export const TICK_MS = 250;

/** A peer that leaves a ping unanswered this long gets no more requests. It costs the peer nothing else. */
export const SUSPECT_MS = 1500;

/** A replica counts in quorums this long after a majority confirmed its view. Shorter fails sooner under load. */
export const LEASE_MS = 3000;

/** How long others wait for a lease to end. The margin allows for monotonic clocks that run at different rates. */
export const LEASE_WAIT_MS = LEASE_MS * 1.15;

/** How long new nodes that all see each other wait before they form a cluster, in case one is already running. */
export const SETTLE_MS = 1000;

/** The part of the grace period that a silent member gets while it keeps keys unavailable or others waiting. */
export const HURRIED_GRACE_SHARE = 0.4;

/** Pings thin out as a cluster grows, but never to fewer than three in a lease. */
export function pingIntervalMs(memberCount: number): number {
  return Math.min(Math.ceil(memberCount / 12), 3) * TICK_MS;
}
