import type { MemberReport, MemberState } from '../../cluster/types.js';
import type { NodeStats } from '../stats/types.js';

function named(prefix: string, ...suffixes: string[]): string[] {
  return suffixes.map((suffix) => prefix + suffix);
}

/** HyperCache's monitor requires these, and shoal has no count that fits them. docs/start/from-hypercache.md says why. */
export const ZERO_METRICS: readonly string[] = [
  ...named('Forward', 'Get', 'Set', 'Remove'),
  ...named('Replica', 'FanoutSet', 'FanoutRemove', 'GetMiss'),
  'ReadPrimaryPromote',
  ...named('IndirectProbe', 'Success', 'Failure', 'Refuted'),
  ...named('Version', 'Conflicts', 'TieBreaks'),
  ...named('Hinted', 'Queued', 'Replayed', 'Expired', 'Dropped', 'GlobalDropped', 'Bytes'),
  ...named('MigrationHint', 'Queued', 'Replayed', 'Expired', 'Dropped', 'LastAgeNanos'),
  ...named('Merkle', 'BuildNanos', 'DiffNanos', 'FetchNanos'),
  ...named('AutoSync', 'CleanTicks', 'BackoffFactor'),
  'LastAutoSyncNanos',
  ...named('Chaos', 'Drops', 'Latencies'),
  'TombstonesPurged',
  ...named('Write', 'ForwardPromotion', 'ApplyRefused'),
  ...named('Rebalanced', 'ReplicaDiff', 'Primary'),
  ...named('Rebalance', 'Throttle', 'LastNanos', 'ReplicaDiffThrottle'),
];

/** The body of `GET /dist/metrics`. */
export function describeMetrics(stats: NodeStats, members: readonly MemberReport[]): Record<string, number | string> {
  const countIn = (...states: MemberState[]): number => members.filter(({ state }) => states.includes(state)).length;
  return {
    ...Object.fromEntries(ZERO_METRICS.map((name) => [name, 0])),
    LastAutoSyncError: '',
    ReadRepair: stats.readRepairs,
    // Every read repair is batched.
    ReadRepairBatched: stats.readRepairs,
    ReadRepairCoalesced: stats.readRepairsCoalesced,
    HeartbeatSuccess: stats.pings.answered,
    HeartbeatFailure: stats.pings.failed,
    Drains: stats.drains,
    NodesSuspect: countIn('suspect'),
    NodesDead: countIn('dead'),
    NodesRemoved: stats.membersRemoved,
    AutoSyncLoops: stats.repair.rounds,
    MerkleSyncs: stats.repair.partitions,
    MerkleKeysPulled: stats.repair.copied,
    TombstonesActive: stats.entries.ghosts,
    WriteAttempts: stats.writes.attempted,
    WriteAcks: stats.writes.acknowledged,
    WriteQuorumFailures: stats.quorumFailures.writes,
    RebalancedKeys: stats.catchUp.entries,
    RebalanceBatches: stats.catchUp.partitions,
    MembershipVersion: stats.progress.view,
    MembersAlive: countIn('alive', 'joining'),
    MembersSuspect: countIn('suspect'),
    MembersDead: countIn('dead'),
  };
}

/** The body of `GET /stats`. HyperCache keeps a counter as one sample of 1 for each event, and a gauge as its readings. */
export function describeStats({ entries, removals }: NodeStats): Record<string, object> {
  return {
    item_count: summaryOf(1, entries.values + entries.artifacts),
    item_evicted_count: summaryOf(removals.evicted, 1),
    item_expired_count: summaryOf(removals.expired, 1),
  };
}

function summaryOf(samples: number, eachSample: number): object {
  const each = samples === 0 ? 0 : eachSample;
  return {
    Mean: each,
    Median: each,
    Min: each,
    Max: each,
    Count: samples,
    Sum: samples * each,
    Variance: 0,
    Values: [],
  };
}

/** The body of `GET /cluster/heartbeat`. */
export function describeHeartbeat({ pings, membersRemoved }: NodeStats): Record<string, number> {
  return {
    heartbeatSuccess: pings.answered,
    heartbeatFailure: pings.failed,
    nodesRemoved: membersRemoved,
    readPrimaryPromote: 0,
  };
}
