/** How often a node looks at its contacts and its view. */
export const TICK_MS = 250;

/** A peer that leaves a ping unanswered this long gets no more requests. It costs the peer nothing else. */
export const SUSPECT_MS = 1500;

/**
 * A replica counts in quorums this long after a majority confirmed its view. Shorter fails sooner under load.
 * Large clusters ping less often, and so have longer leases.
 */
export const LEASE_MS = 3000;

/** Others wait this many leases for one to end, since monotonic clocks run at different rates. */
export const LEASE_MARGIN = 1.15;
export const LEASE_WAIT_MS = LEASE_MS * LEASE_MARGIN;

/** How long new nodes that all see each other wait before they form a cluster, in case one is already running. */
export const SETTLE_MS = 1000;

/** Nodes that are stopped together get their signals within this time. None leaves sooner, so all can save. */
export const SEAL_WAIT_MS = 1000;

/** A silent member that holds up keys, a drain or its own join is removed after this share of `deadAfterMs`. */
export const HURRIED_GRACE_SHARE = 0.4;

/** Every member pings every other, so the interval grows with their number: each sends at most about 20 a second. */
export function pingIntervalMs(memberCount: number): number {
  return Math.min(Math.ceil(memberCount / 5), 16) * TICK_MS;
}

export function leaseMsFor(memberCount: number): number {
  return Math.max(LEASE_MS, 4 * pingIntervalMs(memberCount));
}

/** How long a member may take to look through all that it holds. */
export const SCAN_TIMEOUT_MS = 15_000;
