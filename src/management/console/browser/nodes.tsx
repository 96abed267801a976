import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { artifactsOn } from '../../stats/held.js';
import type { NodeStats } from '../../stats/types.js';
import { clockTime } from './clock.js';
import { DrainDialog } from './drain-dialog.js';
import { bytes, compact, count, counted, duration, percent, ratio, sum } from './format.js';
import type { Live, Member } from './live.js';
import { Badge, Bar, Button, type Tone } from './parts.js';

const STATES: Record<Member['phase'] | 'cut-off' | 'stranded', [Tone, string]> = {
  alive: ['good', 'Up'],
  joining: ['busy', 'Joining'],
  draining: ['busy', 'Draining'],
  suspect: ['bad', 'Down'],
  dead: ['bad', 'Down'],
  lost: ['bad', 'Down, removed'],
  left: ['quiet', 'Left'],
  'cut-off': ['warn', 'No majority'],
  stranded: ['warn', 'Stranded'],
};

function stateOf({ phase }: Member, stats: NodeStats | undefined): [Tone, string] {
  if (stats?.isStranded) return STATES.stranded;
  if (phase !== 'alive') return STATES[phase];
  if (stats?.progress.phase === 'no-majority') return STATES['cut-off'];
  return STATES[stats?.progress.phase === 'joining' ? 'joining' : phase];
}

function State({ member, stats, live }: { member: Member; stats: NodeStats | undefined; live: Live }): VNode {
  const [tone, state] = stateOf(member, stats);
  if (!live.error || member.since) return <Badge tone={tone}>{state}</Badge>;
  return member.ID === live.stats?.node ? (
    <Badge tone="bad">No answer</Badge>
  ) : (
    <Badge tone="quiet">
      {state === 'No majority' ? 'Had' : 'Was'} {state.toLowerCase()}
    </Badge>
  );
}

function Gauge({ usedBytes, maxBytes }: { usedBytes: number; maxBytes: number }): VNode {
  return (
    <span class="gauge">
      <Bar share={usedBytes / maxBytes} />
      <span>
        {bytes(usedBytes)} <span class="muted">of {bytes(maxBytes)}</span>
      </span>
    </span>
  );
}

function Move({ stats: { id, progress, isStranded }, size }: { stats: NodeStats; size: number }): VNode {
  if (isStranded) {
    return (
      <p class="move" role="status">
        <span>
          <b>{id}</b> cannot finish its drain: no other node can take its share. It refuses writes of keys until a node
          joins or it is restarted.
        </span>
      </p>
    );
  }
  const isDraining = progress.phase === 'draining';
  const left = progress.partitionsToFetch + progress.partitionsToHandOver;
  const what = isDraining ? 'is draining' : progress.partitionsToFetch > 0 ? 'is catching up' : 'is handing over';
  return (
    <div class="move">
      <span>
        <b>{id}</b> {what}
      </span>
      <progress aria-label={`${id} ${what}`} max={size} value={size - left} />
      <span class="muted">{counted(left, 'partition')} to go</span>
    </div>
  );
}

export function Nodes({ live, mayDrain }: { live: Live; mayDrain: boolean }): VNode {
  const [draining, setDraining] = useState<string>();
  const rows = [...live.members, ...live.departed].sort((a, b) => a.ID.localeCompare(b.ID, 'en', { numeric: true }));
  const partitions = sum(rows, (member) => member.partitions);
  const nodes = live.stats?.nodes ?? [];
  const hasDisks = nodes.some(({ disk }) => disk);

  function row(member: Member): VNode {
    const stats = nodes.find(({ id }) => id === member.ID);
    const about = [
      member.Address,
      member.zone,
      stats && (stats.version ? `v${stats.version}` : 'older release'),
    ].filter(Boolean);
    return (
      <tr key={member.ID}>
        <th scope="row" class="wraps">
          {member.ID}{' '}
          <small class="muted">
            {about.map((fact) => (
              <span key={fact}>{fact} </span>
            ))}
          </small>
        </th>
        <td data-label="State">
          <State member={member} stats={stats} live={live} />
          {member.since && <small class="muted">since {clockTime(member.since)}</small>}
        </td>
        <td data-label="Memory">
          {stats ? <Gauge usedBytes={stats.memory.storeUsedBytes} maxBytes={stats.memory.storeMaxBytes} /> : '–'}
        </td>
        {hasDisks && <td data-label="Disk">{stats?.disk ? <Gauge {...stats.disk} /> : '–'}</td>}
        <td data-label="Values" class="number">
          {stats ? count(stats.entries.values) : '–'}
        </td>
        <td data-label="Artifacts" class="number">
          {stats ? count(artifactsOn(stats)) : '–'}
        </td>
        <td data-label="Share" class="number minor" title={counted(member.partitions, 'partition')}>
          {percent(ratio(member.partitions, partitions))}
        </td>
        <td data-label="Requests/s" class="number minor">
          {compact(live.error ? undefined : live.samples.at(-1)?.requestsByNode?.get(member.ID))}
        </td>
        <td data-label="Uptime" class="number minor">
          {duration(stats?.uptimeMs)}
        </td>
        {mayDrain && (
          <td class="action">
            {!live.error && (member.phase === 'alive' || member.phase === 'joining') && (
              <Button look="small" label={`Drain ${member.ID}`} onClick={() => setDraining(member.ID)}>
                Drain
              </Button>
            )}
          </td>
        )}
      </tr>
    );
  }

  return (
    <section class={`card nodes ${live.error ? 'old' : ''}`}>
      <table aria-label="Nodes">
        <thead>
          <tr>
            <th>Node</th>
            <th>State</th>
            <th>Memory</th>
            {hasDisks && <th>Disk</th>}
            <th class="number">Values</th>
            <th class="number">Artifacts</th>
            <th class="number minor">Share</th>
            <th class="number minor">Requests/s</th>
            <th class="number minor">Uptime</th>
            {mayDrain && <th class="action" aria-label="Actions" />}
          </tr>
        </thead>
        <tbody>{rows.map(row)}</tbody>
      </table>
      {!live.error &&
        nodes.map((stats) => {
          const size = live.moveSizes.get(stats.id);
          return size && <Move key={stats.id} stats={stats} size={size} />;
        })}
      {draining && (
        <DrainDialog id={draining} isOwn={draining === live.stats?.node} onClose={() => setDraining(undefined)} />
      )}
    </section>
  );
}
