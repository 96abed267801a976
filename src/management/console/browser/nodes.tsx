import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { NodeStats } from '../../stats/types.js';
import { send } from './api.js';
import { Dialog } from './dialog.js';
import { bytes, compact, count, counted, duration, percent, ratio, sum } from './format.js';
import type { Live, Member } from './live.js';
import { Badge, Bar, Button, Notice, type Tone } from './parts.js';

const STATES: Record<Member['phase'] | 'cut-off', [Tone, string]> = {
  alive: ['good', 'Up'],
  joining: ['busy', 'Joining'],
  draining: ['busy', 'Draining'],
  suspect: ['bad', 'Down'],
  dead: ['bad', 'Down'],
  lost: ['bad', 'Down, removed'],
  left: ['quiet', 'Left'],
  'cut-off': ['warn', 'No majority'],
};

function stateOf({ phase }: Member, stats: NodeStats | undefined): [Tone, string] {
  if (phase !== 'alive') return STATES[phase];
  if (stats?.progress.phase === 'no-majority') return STATES['cut-off'];
  return STATES[stats?.progress.phase === 'joining' ? 'joining' : phase];
}

function Move({ stats: { id, progress }, size }: { stats: NodeStats; size: number }): VNode {
  const left = progress.partitionsToFetch + progress.partitionsToHandOver;
  const what = progress.partitionsToFetch > 0 ? 'is catching up' : 'is handing over';
  return (
    <div class="move">
      <span>
        <b>{id}</b> {what}
      </span>
      {/* A hand-over may end all at once, and a bar that stood at nought would look stuck. */}
      <progress aria-label={`${id} ${what}`} {...(left < size && { max: size, value: size - left })} />
      <span class="muted">{counted(left, 'partition')} to go</span>
    </div>
  );
}

function DrainDialog({ id, live, onClose }: { id: string; live: Live; onClose(): void }): VNode {
  const staying = live.members.filter((member) => member.ID !== id && member.phase === 'alive').length;
  const drain = (): Promise<unknown> => send('console/api/drain', { node: id }, { method: 'POST' });
  return (
    <Dialog title={`Drain ${id}?`} action="Drain" isDangerous onConfirm={drain} onClose={onClose}>
      <p>It hands its data to the other nodes and leaves the cluster. Only a restart brings it back.</p>
      {staying < live.replication && (
        <Notice tone="warn">
          {staying === 0
            ? 'No other node is up to take its data, and it will refuse writes of keys from now on.'
            : `That leaves ${counted(staying, 'node')} up, too few to keep ${live.replication} copies. Add a node first if you can.`}
        </Notice>
      )}
      {id === live.stats?.node && <p class="muted">This node serves the console. Open another's before you stop it.</p>}
    </Dialog>
  );
}

export function Nodes({ live, mayDrain }: { live: Live; mayDrain: boolean }): VNode {
  const [draining, setDraining] = useState<string>();
  const rows = [...live.members, ...live.departed].sort((a, b) => a.ID.localeCompare(b.ID, 'en', { numeric: true }));
  const partitions = sum(rows, (member) => member.partitions);

  function row(member: Member): VNode {
    const stats = live.stats?.nodes.find(({ id }) => id === member.ID);
    const [tone, state] = stateOf(member, stats);
    const share = ratio(member.partitions, partitions);
    return (
      <tr key={member.ID}>
        <th scope="row">
          {member.ID} <small class="muted">{member.Address}</small>
        </th>
        <td data-label="State">
          <Badge tone={tone}>{state}</Badge>
        </td>
        <td data-label="Zone">{member.zone || '–'}</td>
        <td data-label="Memory">
          {stats ? (
            <span class="gauge">
              <Bar share={stats.memory.storeUsedBytes / stats.memory.storeMaxBytes} />
              <span>
                {bytes(stats.memory.storeUsedBytes)} <span class="muted">of {bytes(stats.memory.storeMaxBytes)}</span>
              </span>
            </span>
          ) : (
            '–'
          )}
        </td>
        <td data-label="Entries" class="number">
          {stats ? count(stats.entries.values + stats.entries.artifacts) : '–'}
        </td>
        <td data-label="Share of ring" class="number" title={counted(member.partitions, 'partition')}>
          {percent(share)}
        </td>
        <td data-label="Requests/s" class="number">
          {compact(live.samples.at(-1)?.requestsByNode?.get(member.ID))}
        </td>
        <td data-label="Uptime" class="number">
          {duration(stats?.uptimeMs)}
        </td>
        {mayDrain && (
          <td class="action">
            {(member.phase === 'alive' || member.phase === 'joining') && (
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
    <section class="card">
      <table aria-label="Nodes">
        <thead>
          <tr>
            <th>Node</th>
            <th>State</th>
            <th>Zone</th>
            <th>Memory</th>
            <th class="number">Entries</th>
            <th class="number">Share of ring</th>
            <th class="number">Requests/s</th>
            <th class="number">Uptime</th>
            {mayDrain && <th aria-label="Actions" />}
          </tr>
        </thead>
        <tbody>{rows.map(row)}</tbody>
      </table>
      {live.stats?.nodes.map((stats) => {
        const size = live.moveSizes.get(stats.id);
        return size && <Move key={stats.id} stats={stats} size={size} />;
      })}
      {draining && <DrainDialog id={draining} live={live} onClose={() => setDraining(undefined)} />}
    </section>
  );
}
