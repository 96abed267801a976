import type { BucketStats } from '../../artifacts/tiers/bucket/stats.js';
import type { DiskStats } from '../../artifacts/tiers/disk/stats.js';
import type { NodeProgress } from '../../cluster/lifecycle.js';
import type { MemberReport, MemberState } from '../../cluster/types.js';
import { FINE_BOUNDS_MS, latencyGroupOf } from '../../net/fine-latency.js';
import { LATENCY_BOUNDS_MS, type Latency, OPERATIONS } from '../../net/request-counts.js';
import type { NodeStats } from '../stats/types.js';
import { by, counter, type Family, family, gauge, type Sample } from './family.js';

export function familiesOf(stats: NodeStats, members: readonly MemberReport[]): Family[] {
  return [
    ...requestFamilies(stats),
    fineLatencyFamily(stats),
    ...storeFamilies(stats),
    ...clusterFamilies(stats, members),
    ...nearFamilies(stats),
    ...processFamilies(stats),
    ...(stats.disk ? diskFamilies(stats.disk) : []),
    ...(stats.bucket ? bucketFamilies(stats.bucket) : []),
  ];
}

function requestFamilies({ requests, lookups, tools, reads, writes, quorumFailures }: NodeStats): Family[] {
  const operations = Object.entries(requests);
  const byTool = Object.entries(tools);
  return [
    counter(
      'requests',
      'Requests on the client listener, and Redis commands.',
      operations.flatMap(([operation, { statuses }]) => by('status', statuses, { operation })),
    ),
    family(
      'histogram',
      'request_duration_seconds',
      'Time from the start of a request to its reply.',
      operations.flatMap(([operation, { latency }]) =>
        histogramSamples('request_duration_seconds', { operation }, LATENCY_BOUNDS_MS, latency),
      ),
    ),
    counter(
      'lookups',
      'Keys and artifacts that clients asked for.',
      Object.entries(lookups).flatMap(([kind, { hits, misses }]) =>
        by('result', { hit: hits, miss: misses }, { kind }),
      ),
    ),
    counter(
      'build_lookups',
      'Artifacts that build tools asked for.',
      byTool.flatMap(([tool, { hits, misses }]) => by('result', { hit: hits, miss: misses }, { tool })),
    ),
    counter(
      'build_saved_seconds',
      'Task time of hits in this cache (remote), and of those that Turborepo reports from its own (local).',
      byTool.flatMap(([tool, row]) =>
        by('source', { remote: row.savedMs / 1000, local: row.localSavedMs / 1000 }, { tool }),
      ),
    ),
    counter('value_reads', "Keys that clients read, by whether one owner's copy was enough.", by('path', reads)),
    counter('writes_attempted', 'Key-value writes and deletes that this node began.', writes.attempted),
    counter('writes_acknowledged', 'Key-value writes and deletes that enough owners took.', writes.acknowledged),
    counter(
      'quorum_failures',
      'Reads and writes for which too few owners answered.',
      by('kind', { read: quorumFailures.reads, write: quorumFailures.writes }),
    ),
  ];
}

function nearFamilies({ near }: NodeStats): Family[] {
  return [
    gauge('near_clients', 'Connections of clients that have a near cache.', near.clients),
    gauge('near_keys', 'Keys that near clients hold, counted once for each client.', near.keys),
    gauge('near_bytes', "What tracking those keys takes of the store's memory.", near.bytes),
    counter('near_waits', 'Times that changes waited for near clients to drop their keys.', near.waits),
    counter('near_timeouts', 'Notices that a near client did not confirm before its grant ran out.', near.timeouts),
    counter('near_bars', 'Times that a client lost its near cache for a while for delaying writes.', near.bars),
  ];
}

function fineLatencyFamily({ fineLatency, requests }: NodeStats): Family {
  const name = 'request_latency_seconds';
  const samples = Object.entries(fineLatency ?? {}).flatMap(([kind, counts]) => {
    const operations = OPERATIONS.filter((operation) => latencyGroupOf(operation) === kind);
    const sumMs = operations.reduce((sum, operation) => sum + requests[operation].latency.sumMs, 0);
    return histogramSamples(name, { kind }, FINE_BOUNDS_MS, { counts, sumMs });
  });
  return family(
    'histogram',
    name,
    'Time from the start of a request to its reply, in buckets that are at most a quarter apart.',
    samples,
  );
}

function histogramSamples(
  shortName: string,
  labels: Sample['labels'],
  boundsMs: readonly number[],
  { counts, sumMs }: Latency,
): Sample[] {
  const name = `shoal_${shortName}`;
  let total = 0;
  const buckets = counts.map((count, index) => {
    total += count;
    const le = index < boundsMs.length ? String(Math.round(boundsMs[index] * 1000) / 1e6) : '+Inf';
    return { metricName: `${name}_bucket`, labels: { ...labels, le }, value: total };
  });
  return [
    ...buckets,
    { metricName: `${name}_sum`, labels, value: sumMs / 1000 },
    { metricName: `${name}_count`, labels, value: total },
  ];
}

function storeFamilies({ memory, entries, removals }: NodeStats): Family[] {
  return [
    gauge('memory_limit_bytes', 'SHOAL_MAX_MEMORY.', memory.settingBytes),
    gauge('memory_resident_bytes', 'Resident memory of the process.', memory.residentBytes),
    gauge('store_used_bytes', 'Memory that entries and their index take.', memory.storeUsedBytes),
    gauge('store_max_bytes', 'Memory that entries and their index may take.', memory.storeMaxBytes),
    gauge(
      'entries',
      "Entries in this node's memory.",
      by('kind', { value: entries.values, artifact: entries.artifacts, ghost: entries.ghosts }),
    ),
    counter('removals', "Entries that left this node's memory.", by('cause', removals)),
  ];
}

function clusterFamilies(stats: NodeStats, members: readonly MemberReport[]): Family[] {
  const { progress, repair, catchUp } = stats;
  const phases: Record<NodeProgress['phase'], number> = {
    forming: 0,
    joining: 0,
    ready: 0,
    'no-majority': 0,
    draining: 0,
    drained: 0,
  };
  phases[progress.phase] = 1;
  const states: Record<MemberState, number> = { alive: 0, joining: 0, draining: 0, suspect: 0, dead: 0 };
  for (const { state } of members) states[state]++;
  return [
    gauge('node_info', 'Always 1. The labels name the node.', [
      { labels: { node: stats.id, zone: stats.zone }, value: 1 },
    ]),
    gauge('phase', '1 for the phase that the node is in.', by('phase', phases)),
    gauge('members', 'Members of the cluster, as this node sees them.', by('state', states)),
    gauge('view', 'The number of the membership view, which rises with each change.', progress.view),
    gauge(
      'partitions_moving',
      'Partitions that this node has yet to fetch (in) or to hand over (out).',
      by('direction', { in: progress.partitionsToFetch, out: progress.partitionsToHandOver }),
    ),
    counter('pings', 'Pings sent to other nodes.', by('result', stats.pings)),
    counter('members_removed', 'Members that this node saw leave: drained, dead or restarted.', stats.membersRemoved),
    counter('drains', 'Drains that this node began.', stats.drains),
    counter(
      'repairs',
      'Entries copied because this node was behind.',
      by('trigger', { read: stats.readRepairs, background: repair.copied }),
    ),
    counter('repair_rounds', 'Comparisons of digests with a peer.', repair.rounds),
    counter(
      'repair_partitions',
      'Partitions compared entry by entry because their digests differed.',
      repair.partitions,
    ),
    counter('catch_up_partitions', 'Partitions fetched as a new owner.', catchUp.partitions),
    counter('catch_up_entries', 'Entries looked at in those partitions.', catchUp.entries),
  ];
}

function processFamilies({ uptimeMs, version = '' }: NodeStats): Family[] {
  const { user, system } = process.cpuUsage();
  const busyMs = performance.eventLoopUtilization().active;
  return [
    gauge('build_info', 'Always 1. The label gives the version of shoal.', [{ labels: { version }, value: 1 }]),
    gauge('uptime_seconds', 'Time since the node started.', uptimeMs / 1000),
    counter('cpu_seconds', 'Processor time of the process.', (user + system) / 1e6),
    counter('event_loop_busy_seconds', 'Time in which the thread that serves requests was not idle.', busyMs / 1000),
  ];
}

function diskFamilies(disk: DiskStats): Family[] {
  return [
    gauge('disk_used_bytes', 'Room that the disk tier takes.', disk.usedBytes),
    gauge('disk_max_bytes', 'SHOAL_DISK_MAX.', disk.maxBytes),
    gauge('disk_artifacts', 'Artifacts on disk.', disk.artifacts),
    counter('disk_hits', 'Artifacts opened from a file.', disk.hits),
    counter('disk_writes', 'Writes to the disk tier.', by('result', { ok: disk.writes, failed: disk.failedWrites })),
    counter(
      'disk_transferred_bytes',
      'Bytes read from and written to disk.',
      by('direction', { read: disk.bytesRead, write: disk.bytesWritten }),
    ),
    counter(
      'disk_removals',
      'Artifacts that left the disk.',
      by('cause', { evicted: disk.evictions, expired: disk.expired, damaged: disk.damaged }),
    ),
  ];
}

function bucketFamilies(bucket: BucketStats): Family[] {
  const { hits, misses, skipped, uploads, deletions, purges } = bucket;
  return [
    gauge('bucket_available', '0 while the node takes the bucket to be down.', Number(bucket.isAvailable)),
    gauge('bucket_queued_changes', 'Changes that this node knows the bucket to lack.', bucket.queued),
    counter('bucket_lookups', 'Artifacts sought in the bucket.', by('result', { hit: hits, miss: misses, skipped })),
    counter(
      'bucket_changes',
      'Changes written to the bucket.',
      by('kind', { upload: uploads, deletion: deletions, purge: purges }),
    ),
    counter(
      'bucket_errors',
      'Failed requests, and damaged objects.',
      by('kind', { read: bucket.readErrors, write: bucket.writeErrors, damaged: bucket.damaged }),
    ),
    counter(
      'bucket_transferred_bytes',
      'Bytes read from and written to the bucket.',
      by('direction', { read: bucket.downloadedBytes, write: bucket.uploadedBytes }),
    ),
    counter('bucket_restored', 'Artifacts brought back into the cluster.', bucket.restored),
    counter('bucket_dropped', 'Uploads given up, because the queue was full or the artifact had gone.', bucket.dropped),
  ];
}
