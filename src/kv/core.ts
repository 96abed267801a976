import { PARTITION_COUNT } from '../base/ids.js';
import { Lifecycle } from '../cluster/lifecycle.js';
import type { MembershipOptions } from '../cluster/membership/types.js';
import { Membership } from '../cluster/membership.js';
import type { Placement } from '../cluster/placement.js';
import { RING_POINTS_PER_NODE, type Shape } from '../cluster/ring.js';
import { ClusterTopology } from '../cluster/topology.js';
import { createVersionClock } from '../cluster/versions.js';
import { indexIn } from '../cluster/view.js';
import { createStore } from '../store/store.js';
import type { Store } from '../store/types.js';
import { CatchUp } from '../sync/catch-up.js';
import { BackgroundRepair } from '../sync/repair.js';
import type { Replicated } from '../sync/types.js';
import { serveSingleCalls } from './atomic/single-calls.js';
import { GHOST_MS } from './limits.js';
import { Acknowledger } from './local/acknowledger.js';
import { Grantor } from './local/grantor.js';
import { Holder } from './local/holder.js';
import { isAgreed, isRefillLease } from './metadata.js';
import { NearClients } from './near/clients.js';
import { MarkExchange } from './purge/exchange.js';
import { MARK_ROOM_BYTES } from './purge/marks.js';
import { Purger } from './purge/purger.js';
import { MarkRoom } from './purge/room.js';
import { Coordinator } from './quorum/coordinator.js';
import { serveInventories } from './quorum/inventory.js';
import { Puller } from './quorum/puller.js';
import { Replica, serveBatches } from './quorum/replica.js';
import { ValueSync } from './quorum/value-sync.js';
import { type SnapshotOptions, Snapshots } from './snapshot/snapshots.js';
import type { Core } from './types.js';

const PRODUCTION_SHAPE: Shape = { partitionCount: PARTITION_COUNT, ringPointsPerNode: RING_POINTS_PER_NODE };

export interface CoreOptions extends Omit<MembershipOptions, 'shape'> {
  maxBytes: number;
  shape?: Shape;
  markRoomBytes?: number;
  snapshot?: SnapshotOptions | undefined;
}

/** Nothing that was written before a reset, or in another formation, may be served after it. */
function forgetResetPartitions(store: Store, next: Placement | undefined, keptSinceView: number | undefined): void {
  for (let partition = 0; partition < store.partitionCount; partition++) {
    if (!next || next.view.resetIn[partition] > (keptSinceView ?? -1)) store.values.clear(partition);
  }
}

function countRemoved(previous: Placement, next: Placement): number {
  return previous.view.members.filter((member) => indexIn(next.view.members, member) < 0).length;
}

/** Wires the parts of one node together. Many call each other, so some get a function in place of a later part. */
export function createCore({ maxBytes, shape = PRODUCTION_SHAPE, snapshot, ...rest }: CoreOptions): Core {
  const options = { ...rest, shape };
  const { runtime, network, log } = options;
  const store = createStore({
    runtime,
    maxBytes,
    partitionCount: shape.partitionCount,
    ghostMs: GHOST_MS,
    hasLineage: isAgreed,
  });
  const versions = createVersionClock(runtime);
  let membersRemoved = 0;
  const membership: Membership = new Membership(options, {
    viewChanged(next, previous) {
      const isRestored = next && snapshots?.enter(next, membership.self);
      forgetResetPartitions(store, next, isRestored ? 0 : previous?.view.number);
      if (next && previous) membersRemoved += countRemoved(previous, next);
      purger.viewChanged(next, previous);
      holder.viewChanged(next);
      near.viewChanged();
      lifecycle.viewChanged();
      if (next && !membership.sealed) void catchUp.begin(next);
      else catchUp.stop();
    },
    past: () => snapshots?.past,
    reviewed: () => lifecycle.review(),
    versions,
    lastWriteAtMs: () => replica.lastWriteAtMs,
    needsAll: () => markRoom.isRunningOut,
    partitionsToFetch: () => catchUp.partitionsLeft,
    prepareToVote: () => Math.max(grantor.pauseGrants(), near.pauseGrants()),
  });
  const lifecycle = new Lifecycle(runtime, membership);
  const grantor: Grantor = new Grantor(runtime, membership);
  const near: NearClients = new NearClients(runtime, store, membership, () => ({
    holder,
    marks: replica.marks,
    values: coordinator,
  }));
  const holder: Holder = new Holder(runtime, network, membership, store.values, near);
  const replica: Replica = new Replica(runtime, store.values, membership, versions, grantor, holder, near, {
    lagsOn: (id, version) => puller.enqueue(id, version),
    wantsConfirmed: (ids) => coordinator.confirm(ids),
  });
  const snapshots: Snapshots | undefined =
    snapshot && new Snapshots({ runtime, log, store, replica, versions }, snapshot);
  const acknowledger = new Acknowledger(runtime, network, membership, grantor, holder, near);
  const coordinator: Coordinator = new Coordinator(runtime, network, membership, replica, versions, acknowledger);
  const puller: Puller = new Puller(runtime, store.values, membership, coordinator);
  const exchange = new MarkExchange(coordinator, network);
  const markRoom: MarkRoom = new MarkRoom(coordinator, network, log, rest.markRoomBytes ?? MARK_ROOM_BYTES);
  const purger: Purger = new Purger(coordinator, store, exchange, markRoom);
  const kinds: Replicated[] = [new ValueSync(runtime, store, network, membership, puller)];
  const catchUp: CatchUp = new CatchUp(runtime, membership, () => [exchange, ...kinds], log);
  const repair = new BackgroundRepair(runtime, network, membership, kinds);
  serveBatches(network, replica);
  serveInventories(runtime, network, store.values, membership);
  serveSingleCalls(runtime, network, membership, replica);

  return {
    store,
    topology: new ClusterTopology(membership, options),
    membership,
    values: coordinator,
    near,
    versions,
    purge: (markName, consistency = 'quorum') => purger.purge(markName, consistency),
    isHidden: (id, version, meta) => replica.marks.coversRecord(id, version, meta) || isRefillLease(meta),
    purgeSequence: () => replica.marks.lastSequence,
    observeTraffic(observer) {
      coordinator.traffic = observer;
    },
    replicate: (kind) => void kinds.push(kind),
    start() {
      void snapshots?.load();
      membership.start();
      void repair.run();
      void purger.run();
    },
    progress: () => ({
      phase: lifecycle.phase(),
      partitionsToFetch: catchUp.partitionsLeft,
      partitionsToHandOver: lifecycle.partitionsToHandOver(),
      formation: membership.placement?.view.formation,
      view: membership.placement?.view.number ?? 0,
    }),
    counts: () => ({
      lookups: { ...coordinator.lookups },
      reads: { ...coordinator.reads },
      writes: { ...coordinator.writes },
      quorumFailures: { ...coordinator.quorumFailures },
      readRepairs: puller.readRepairs,
      readRepairsCoalesced: puller.readRepairsCoalesced,
      repair: { ...repair.counts },
      catchUp: { ...catchUp.counts },
      pings: { ...membership.contacts.pings },
      membersRemoved,
      near: near.counts(),
    }),
    get draining() {
      return membership.self.leaving;
    },
    get isStranded() {
      return lifecycle.isStranded;
    },
    drain(isStopping = false) {
      near.endAll();
      return lifecycle.drain(isStopping && snapshots !== undefined);
    },
    save: async () => snapshots?.save(membership.placement),
    stop() {
      membership.stop();
      holder.stop();
      catchUp.stop();
      repair.stop();
      purger.stop();
      store.stop();
    },
  };
}
