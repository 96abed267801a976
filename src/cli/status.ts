import type { Command } from 'commander';
import type { Departed } from '../cluster/history/types.js';
import type { MembersReport } from '../management/cluster-routes.js';
import { artifactsOn } from '../management/stats/held.js';
import type { ClusterStats, NodeStats } from '../management/stats/types.js';
import { formatSize } from '../settings/size.js';
import { examples, remoteCommand } from './command.js';
import { formatShare, printJson, printLines, table } from './output.js';
import { Remote } from './remote.js';
import type { RemoteOptions } from './target.js';

const HEADINGS = [
  'NODE',
  'STATE',
  'ZONE',
  'ADDRESS',
  'PARTITIONS',
  'VALUES',
  'ARTIFACTS',
  'MEMORY',
  'DISK',
  'HITS',
  'VERSION',
];

interface NodeStatus {
  id: string;
  state: string;
  zone: string;
  address: string;
  partitions: number;
  /** Null if the node gave no answer, or is of the first release. */
  version: string | null;
  /** Null if the node gave no answer. */
  stats: Pick<NodeStats, 'uptimeMs' | 'progress' | 'isStranded' | 'memory' | 'entries' | 'disk' | 'lookups'> | null;
}

export function statusCommand(): Command {
  return remoteCommand('status', 'show every node of the cluster, as one node sees them', 'management')
    .addHelpText('after', examples('shoal status', "shoal status --json | jq -r '.nodes[].state'"))
    .action(status);
}

async function status(options: RemoteOptions): Promise<void> {
  const remote = new Remote('management', options);
  const { members, replication } = await remote.json<MembersReport>('/cluster/members', 'members');
  const cluster = await remote.json<ClusterStats>('/cluster/stats', 'nodes');
  const nodes = members
    .map(({ ID: id, phase: state, zone, Address: address, partitions }): NodeStatus => {
      const stats = cluster.nodes.find((node) => node.id === id);
      return {
        id,
        state,
        zone,
        address,
        partitions,
        version: stats?.version ?? null,
        stats: stats ? excerptOf(stats) : null,
      };
    })
    .sort((a, b) => a.id.localeCompare(b.id, 'en', { numeric: true }));
  // A node that has drained is no member, and may have no figures.
  const [phase, advice] = (await remote.send('/ready?verbose')).body.toString().split('\n');
  const { departed = [] } = cluster;
  if (options.json) return printJson({ node: cluster.node, phase, advice, replication, nodes, departed });

  const alive = nodes.filter(({ state }) => state === 'alive').length;
  const expected = nodes.length + departed.filter(({ state }) => state === 'lost').length;
  return printLines([
    `${cluster.node} (${phase}) sees ${alive} of ${expected} nodes alive; replication ${replication}`,
    ...(advice ? [advice] : []),
    '',
    ...table([HEADINGS, ...nodes.map(rowOf)]),
    ...(departed.length > 0 ? ['', ...departed.map(describeDeparted)] : []),
  ]);
}

function describeDeparted({ id, address, state, at }: Departed): string {
  return state === 'left'
    ? `${id} (${address}) left at ${at}`
    : `${id} (${address}) went down at ${at}, and was removed`;
}

function excerptOf(stats: NodeStats): NodeStatus['stats'] {
  const { uptimeMs, progress, isStranded, memory, disk, lookups } = stats;
  const entries = { ...stats.entries, artifacts: artifactsOn(stats) };
  return { uptimeMs, progress, isStranded, memory, entries, disk, lookups };
}

function rowOf({ id, state, zone, address, partitions, version, stats }: NodeStatus): string[] {
  const place = [id, stats?.isStranded ? 'stranded' : state, zone || '-', address, String(partitions)];
  if (stats === null) return [...place, ...HEADINGS.slice(place.length).map(() => '-')];
  const { entries, memory, disk, lookups } = stats;
  const hits = lookups.value.hits + lookups.artifact.hits;
  const asked = hits + lookups.value.misses + lookups.artifact.misses;
  return [
    ...place,
    String(entries.values),
    String(entries.artifacts),
    `${formatSize(memory.storeUsedBytes)} of ${formatSize(memory.storeMaxBytes)}`,
    disk ? `${formatSize(disk.usedBytes)} of ${formatSize(disk.maxBytes)}` : '-',
    formatShare(asked === 0 ? null : hits / asked),
    version ?? 'older',
  ];
}
