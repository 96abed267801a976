import type { VNode } from 'preact';
import { artifactsOn } from '../../stats/held.js';
import type { Caller } from '../types.js';
import { Chart } from './chart.js';
import { clockTime } from './clock.js';
import { bytes, compact, count, duration, percent, ratio, sum } from './format.js';
import { LastContact } from './last-contact.js';
import { isDown, type Live } from './live.js';
import { Nodes } from './nodes.js';
import { Empty, Notice, Tile } from './parts.js';
import { Timeline } from './timeline.js';

export function ClusterPage({ live, caller }: { live: Live; caller: Caller }): VNode {
  const { stats, members, samples, replication } = live;
  if (!stats) return <Empty title={live.error ? 'No figures yet' : 'Asking the nodes…'} />;
  const { nodes } = stats;
  const down = members.filter(isDown).map(({ ID }) => ID);
  const lost = live.departed.filter(isDown);
  const isOld = live.error !== undefined;
  const silent = stats.partialNodes.filter((id) => !down.includes(id));
  const ownPhase = nodes.find(({ id }) => id === stats.node)?.progress.phase;
  const usedBytes = sum(nodes, ({ memory }) => memory.storeUsedBytes);
  const maxBytes = sum(nodes, ({ memory }) => memory.storeMaxBytes);
  const [values, artifacts] = [sum(nodes, (node) => node.entries.values), sum(nodes, artifactsOn)];
  const disks = nodes.flatMap(({ disk }) => disk ?? []);
  const hits = sum(nodes, ({ lookups }) => lookups.value.hits + lookups.artifact.hits);
  const lookups = hits + sum(nodes, (node) => node.lookups.value.misses + node.lookups.artifact.misses);

  return (
    <>
      <LastContact live={live} />
      {(ownPhase === 'no-majority' || ownPhase === 'forming') && (
        <Notice tone="bad">
          {stats.node} is not in touch with a majority of a cluster, so it refuses requests for keys. Start the other
          nodes, or check the network and SHOAL_SEEDS.
        </Notice>
      )}
      {ownPhase === 'drained' && (
        <Notice tone="warn">{stats.node} has left the cluster and can be stopped. Open another node's console.</Notice>
      )}
      {down.length > 0 && (
        <Notice tone="warn">
          No answer from {down.join(', ')}. Check the process and its network; a restarted node catches up by itself.
        </Notice>
      )}
      {lost.map(({ ID, since = '' }) => (
        <Notice key={ID} tone="warn">
          {ID} went down at {clockTime(since)} and was removed. Start it again, or add a node in its place.
        </Notice>
      ))}
      {silent.length > 0 && <Notice tone="warn">These figures lack {silent.join(', ')}: no answer in time.</Notice>}
      <dl class={`card tiles ${isOld ? 'old' : ''}`}>
        <Tile
          label={isOld ? 'Nodes up at last contact' : 'Nodes up'}
          value={`${members.length - down.length} of ${members.length + lost.length}`}
        >
          {Math.min(replication, members.length) === 1 ? 'one copy' : `${Math.min(replication, members.length)} copies`}{' '}
          of each entry
        </Tile>
        <Tile label="Memory for entries" value={bytes(usedBytes)}>
          {percent(ratio(usedBytes, maxBytes))} of {bytes(maxBytes)}
          {disks.length > 0 && `, and ${bytes(sum(disks, (disk) => disk.usedBytes))} on disk`}
        </Tile>
        <Tile label="Entries, with copies" value={count(values + artifacts)}>
          {count(values)} values, {count(artifacts)} artifacts
        </Tile>
        <Tile label="Hit rate since start" value={percent(ratio(hits, lookups))}>
          of {count(lookups)} look-ups
        </Tile>
      </dl>
      <Nodes live={live} mayDrain={caller.scopes.includes('admin')} />
      <div class={`charts ${isOld ? 'old' : ''}`}>
        <Chart
          title="Requests per second"
          samples={samples}
          isOld={isOld}
          format={compact}
          idle="No figures"
          series={[
            { name: 'all', of: (sample) => sample.requests },
            { name: 'failed', of: (sample) => sample.errors, color: 'failure' },
          ]}
        />
        <Chart
          title="Hit rate"
          samples={samples}
          isOld={isOld}
          format={percent}
          top={1}
          idle="Nothing has been read lately"
          series={[
            { name: 'keys', of: (sample) => sample.valueHitRate },
            { name: 'artifacts', of: (sample) => sample.artifactHitRate, color: 'second' },
          ]}
        />
        <Chart
          title="Latency"
          samples={samples}
          isOld={isOld}
          format={duration}
          idle="No requests lately"
          series={[
            { name: 'median', of: (sample) => sample.medianMs },
            { name: 'p99', of: (sample) => sample.p99Ms, color: 'second' },
          ]}
        />
        <Chart
          title="Evictions per second"
          samples={samples}
          isOld={isOld}
          format={compact}
          idle="No figures"
          series={[
            { name: 'for room', of: (sample) => sample.evicted },
            { name: 'expired', of: (sample) => sample.expired, color: 'second' },
          ]}
        />
      </div>
      <Timeline live={live} />
    </>
  );
}
