// What must hold before the members' answers can be taken for all keys of the cluster.

import { FIRST_RELEASE_PROTOCOL, type Network } from '../../cluster/network.js';
import type { Topology } from '../../cluster/types.js';
import type { Core } from '../types.js';

/** A listing waits this long for a new view to reach every member, or for a lapsed membership lease to be renewed. */
export const PATIENCE_MS = 2000;
export const RETRY_MS = 250;
export const NO_MAJORITY = 'this node is not in touch with a majority of a cluster';

/** Names this node's view. Null without a majority: the members that it knows may then be any part of the cluster. */
export function confirmedView(core: Pick<Core, 'progress' | 'membership'>): string | null {
  const { phase, formation, view } = core.progress();
  // The phase of a node that is leaving does not tell whether it has a majority, or any view.
  const isLeavingAlone = (phase === 'draining' || phase === 'drained') && !core.membership.connected;
  return phase === 'forming' || phase === 'no-majority' || isLeavingAlone ? null : `${formation} ${view}`;
}

/** Adds the view in which all of the scan was made, or null. */
export async function inOneView<Found>(
  core: Pick<Core, 'progress' | 'membership'>,
  scan: () => Promise<Found>,
): Promise<Found & { view: string | null }> {
  const view = confirmedView(core);
  const found = await scan();
  return { ...found, view: confirmedView(core) === view ? view : null };
}

/**
 * The ids of the peers that answer and run the first release. Those cannot walk, filter by anything but a pattern, or
 * tell what has changed, and they read all their keys for every batch.
 */
export function firstReleaseIds(topology: Topology, network: Network): string[] {
  return topology
    .members()
    .filter((member) => member.incarnation !== topology.self.incarnation && topology.isReachable(member))
    .filter(({ address }) => network.protocolOf(address) <= FIRST_RELEASE_PROTOCOL)
    .map(({ id }) => id);
}
