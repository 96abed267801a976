import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { artifactsOn } from '../../stats/held.js';
import { KINDS } from '../kinds.js';
import type { ArtifactList, ArtifactRow, ArtifactSummary, Caller } from '../types.js';
import { getJson, send } from './api.js';
import { BuildGroups, BuildTiles, toolName } from './builds.js';
import { Dialog } from './dialog.js';
import { useFollowed } from './followed.js';
import { age, bytes, count, duration, sum } from './format.js';
import { goTo, useReload, useTyped } from './hooks.js';
import { LastContact } from './last-contact.js';
import type { Live } from './live.js';
import { Pager, usePages } from './pages.js';
import { Button, Empty, Failure, Notice, onSubmit } from './parts.js';

const PAGE_ARTIFACTS = 25;

/** Changes when an artifact comes, goes or is replaced, and when a node does. */
function stampOf({ stats }: Live): string {
  const figures = stats?.nodes.map((node) => [
    node.id,
    artifactsOn(node),
    node.requests.artifact_write.statuses['2xx'],
  ]);
  return String(figures);
}

interface TableProps {
  rows: ArtifactRow[];
  loadedAtMs: number;
  onDelete?(row: ArtifactRow): void;
}

function ArtifactTable({ rows, loadedAtMs, onDelete }: TableProps): VNode {
  return (
    <table aria-label="Artifacts">
      <thead>
        <tr>
          <th>Key</th>
          <th>Tool</th>
          <th>Team</th>
          <th class="number">Size</th>
          <th class="number">Stored</th>
          <th class="number">Task time</th>
          <th>Tier</th>
          {onDelete && <th class="action" aria-label="Actions" />}
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={`${row.kind}\0${row.team}\0${row.key}`}>
            <th scope="row" class="name" title={row.key}>
              <span>{row.key}</span>
            </th>
            <td data-label="Tool">{toolName(row.kind)}</td>
            <td data-label="Team" class="wraps">
              {row.team}
            </td>
            <td data-label="Size" class="number" title={row.sharedKey && `In the shared entry ${row.sharedKey}`}>
              {row.sharedKey ? 'shared' : bytes(row.size)}
            </td>
            <td data-label="Stored" class="number">
              {age(row.ageMs + Date.now() - loadedAtMs)}
            </td>
            <td data-label="Task time" class="number">
              {duration(row.taskMs)}
            </td>
            <td data-label="Tier">{row.tier}</td>
            {onDelete && (
              <td class="action">
                <Button look="small" label={`Delete ${row.key}`} onClick={() => onDelete(row)}>
                  Delete
                </Button>
              </td>
            )}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

function DeleteDialog({ row, onDeleted, onClose }: { row: ArtifactRow; onDeleted(): void; onClose(): void }): VNode {
  const { kind, team, key } = row;
  const remove = (): Promise<void> =>
    send('console/api/artifacts', { kind, team, key }, { method: 'DELETE' }).then(onDeleted);
  return (
    <Dialog
      title="Delete this artifact?"
      action="Delete"
      subject={key}
      isDangerous
      onConfirm={remove}
      onClose={onClose}
    >
      <p class="key">{key}</p>
      <p>
        It goes from every tier, so the next {KINDS.get(kind)?.tool} build of {team} runs the task again. Machines that
        have fetched it keep it in their own caches.
      </p>
      {(row.sharedKey || kind === 'buck-shared') && <p>Every rule key that shares the entry will miss.</p>}
    </Dialog>
  );
}

export function ArtifactsPage({ caller, live, query }: { caller: Caller; live: Live; query: URLSearchParams }): VNode {
  const [kind, team, prefix] = ['kind', 'team', 'prefix'].map((name) => query.get(name) ?? '');
  const [typedTeam, typedPrefix] = [useTyped(team), useTyped(prefix)];
  const pages = usePages(query);
  const [reloads, reload] = useReload();
  const [doomed, setDoomed] = useState<ArtifactRow>();
  const stamp = stampOf(live);
  const summary = useFollowed(
    () => getJson<ArtifactSummary>('console/api/artifacts/summary', { kind, team }),
    [kind, team, reloads],
    live,
    stamp,
  );
  const search = { kind, team, prefix, after: pages.cursor, limit: PAGE_ARTIFACTS };
  const { data, error, isLoading, loadedAtMs } = useFollowed(
    () => getJson<ArtifactList>('console/api/artifacts', search),
    [kind, team, prefix, pages.cursor, reloads],
    live,
    stamp,
  );
  const groups = summary.data?.groups ?? [];
  const uses = (live.stats?.teams ?? []).filter(
    (use) => KINDS.has(use.tool) && (!kind || use.tool === kind) && (!team || use.team === team),
  );
  const isFiltered = Boolean(kind || team || prefix);
  const isEmpty = data?.artifacts.length === 0 && !data.next && pages.index === 0;

  function filter(wanted: { kind: string; team: string; prefix: string }): void {
    if (wanted.kind === kind && wanted.team === team && wanted.prefix === prefix) reload();
    else goTo('artifacts', wanted);
  }
  const typed = { kind, team: typedTeam.value.trim(), prefix: typedPrefix.value.trim() };

  return (
    <>
      <form class="row" onSubmit={onSubmit(() => filter(typed))}>
        <select
          aria-label="Tool"
          value={kind}
          onChange={(event) => filter({ ...typed, kind: event.currentTarget.value })}
        >
          <option value="">All tools</option>
          {[...KINDS.keys()].map((each) => (
            <option key={each} value={each}>
              {toolName(each)}
            </option>
          ))}
        </select>
        <input
          aria-label="Team"
          placeholder={caller.teams ? 'All your teams' : 'All teams'}
          list="teams"
          {...typedTeam}
        />
        <datalist id="teams">
          {[...new Set(groups.map((group) => group.team))].map((each) => (
            <option key={each} value={each} />
          ))}
        </datalist>
        <input
          type="search"
          class="grow"
          aria-label="Search artifacts"
          placeholder="The start of a hash or key"
          spellcheck={false}
          {...typedPrefix}
        />
        <button type="submit">Search</button>
        {isFiltered && <Button onClick={() => goTo('artifacts', {})}>Clear</Button>}
      </form>
      <LastContact live={live} />
      {data && data.partialNodes.length > 0 && (
        <Notice tone="warn">
          This list is partial: no answer from {data.partialNodes.join(', ')}. Artifacts may be missing until every node
          is up.
        </Notice>
      )}
      {summary.data?.cut && (
        <Notice tone="warn">
          Counts and sizes are cut at {count(sum(groups, (group) => group.count))} artifacts. Choose a tool or a team to
          count its own.
        </Notice>
      )}
      {summary.error && !error && <Notice tone="bad">{summary.error} Search again to get the totals.</Notice>}
      {summary.data && (
        <BuildTiles groups={groups} uses={uses} isCut={summary.data.cut} isOld={live.error !== undefined} />
      )}
      {!prefix && groups.length + uses.length > 0 && (
        <section class="card" aria-busy={summary.isLoading}>
          <BuildGroups groups={groups} uses={uses} />
        </section>
      )}
      <section class="card" aria-busy={isLoading}>
        {error && (
          <Failure error={error} retry={reload}>
            Check the filters, and the nodes on the Cluster page.
          </Failure>
        )}
        {!error && !data && <Empty title="Searching every node…" />}
        {isEmpty && (
          <Empty title={isFiltered ? 'No artifact matches' : 'No artifacts yet'}>
            {isFiltered
              ? 'Try another tool or team, or a shorter key. What only the bucket holds is not listed.'
              : 'Point a build tool at the client port and run a build. For turbo, set TURBO_API, TURBO_TOKEN and TURBO_TEAM.'}
          </Empty>
        )}
        {data && !isEmpty && (
          <>
            <ArtifactTable
              rows={data.artifacts}
              loadedAtMs={loadedAtMs}
              onDelete={caller.scopes.includes('write') ? setDoomed : undefined}
            />
            <Pager
              pages={pages}
              next={isLoading ? undefined : data.next}
              isEmpty={!isLoading && !data.artifacts.length}
            >
              Page {pages.index + 1}
            </Pager>
          </>
        )}
      </section>
      {doomed && <DeleteDialog row={doomed} onDeleted={reload} onClose={() => setDoomed(undefined)} />}
    </>
  );
}
