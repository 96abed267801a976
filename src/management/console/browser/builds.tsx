import type { VNode } from 'preact';
import type { TeamStats } from '../../../artifacts/usage.js';
import { KINDS } from '../kinds.js';
import type { ArtifactGroup } from '../types.js';
import { bytes, count, duration, percent, ratio, sum } from './format.js';
import { linkTo } from './hooks.js';
import { Bar, Tile } from './parts.js';

export function toolName(kind: string): string {
  const { tool, part } = KINDS.get(kind) ?? { tool: kind };
  return part ? `${tool} ${part}` : tool;
}

const lookupsOf = (uses: readonly TeamStats[]): number => sum(uses, ({ hits, misses }) => hits + misses);
const hitRateOf = (uses: readonly TeamStats[]): number | undefined =>
  ratio(
    sum(uses, ({ hits }) => hits),
    lookupsOf(uses),
  );
const savedMsOf = (uses: readonly TeamStats[]): number => sum(uses, (use) => use.savedMs + use.localSavedMs);

interface BuildsProps {
  groups: readonly ArtifactGroup[];
  uses: readonly TeamStats[];
}

export function BuildTiles({ groups, uses, isCut, isOld }: BuildsProps & { isCut: boolean; isOld: boolean }): VNode {
  const more = isCut ? '+' : '';
  const localSavedMs = sum(uses, (use) => use.localSavedMs);
  return (
    <dl class={`card tiles ${isOld ? 'old' : ''}`}>
      <Tile label="Build time saved" value={duration(savedMsOf(uses) || undefined)}>
        {localSavedMs > 0 ? `${duration(localSavedMs)} of it by local hits` : 'since the cluster started'}
      </Tile>
      <Tile label="Hit rate" value={percent(hitRateOf(uses))}>
        of {count(lookupsOf(uses))} look-ups
      </Tile>
      <Tile label="Artifacts" value={count(sum(groups, (group) => group.count)) + more}>
        on the nodes
      </Tile>
      <Tile label="Size" value={bytes(sum(groups, (group) => group.bytes)) + more}>
        one copy of each
      </Tile>
    </dl>
  );
}

export function BuildGroups({ groups, uses }: BuildsProps): VNode {
  // A team that only misses has stored nothing, and is the one to look at.
  const rows = new Map<string, Partial<ArtifactGroup> & Pick<ArtifactGroup, 'kind' | 'team'>>();
  for (const { tool: kind, team } of uses) rows.set(`${kind}\0${team}`, { kind, team });
  for (const group of groups) rows.set(`${group.kind}\0${group.team}`, group);
  const largestFirst = [...rows].sort(([, a], [, b]) => (b.bytes ?? 0) - (a.bytes ?? 0));
  return (
    <table aria-label="Tools and teams">
      <thead>
        <tr>
          <th>Tool and team</th>
          <th class="number">Artifacts</th>
          <th class="number">Size</th>
          <th class="number">Look-ups</th>
          <th class="indented">Hit rate</th>
          <th class="number">Time saved</th>
        </tr>
      </thead>
      <tbody>
        {largestFirst.map(([id, { kind, team, ...group }]) => {
          const own = uses.filter((use) => use.tool === kind && use.team === team);
          const hitRate = hitRateOf(own);
          return (
            <tr key={id}>
              <th scope="row" class="wraps">
                <a href={linkTo('artifacts', { kind, team })}>
                  {toolName(kind)} <span class="muted">·</span> {team}
                </a>
              </th>
              <td data-label="Artifacts" class="number">
                {group.count === undefined ? '–' : count(group.count)}
              </td>
              <td data-label="Size" class="number">
                {bytes(group.bytes)}
              </td>
              <td data-label="Look-ups" class="number">
                {count(lookupsOf(own))}
              </td>
              <td data-label="Hit rate" class="indented">
                <span class="gauge">
                  {hitRate !== undefined && <Bar share={hitRate} />}
                  {percent(hitRate)}
                </span>
              </td>
              <td data-label="Time saved" class="number">
                {duration(savedMsOf(own) || undefined)}
              </td>
            </tr>
          );
        })}
      </tbody>
    </table>
  );
}
