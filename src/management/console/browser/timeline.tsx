import type { ComponentChildren, VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import type { HistoryEvent, HistoryReport, PurgeChange } from '../../../cluster/history/types.js';
import { getJson } from './api.js';
import { toolName } from './builds.js';
import { clockTime } from './clock.js';
import { percent } from './format.js';
import { useLoaded } from './hooks.js';
import type { Live } from './live.js';
import { Button, Choice, Empty, type Tone } from './parts.js';

const EVENTS_AT_FIRST = 10;
const EVENTS_MORE = 50;
const FILTERS = ['All', 'Nodes', 'Purges'] as const;
type Filter = (typeof FILTERS)[number];

function describePurge(purge: PurgeChange, node: string): ComponentChildren {
  if (purge.what === 'copies') return `cleared the copies of all values on ${node}`;
  if (purge.what === 'artifacts') {
    const place = `${purge.tool === 'tuist' ? 'Tuist' : toolName(purge.tool)} · ${purge.team}`;
    if (purge.key === undefined) return `purged all artifacts of ${place}`;
    return (
      <>
        deleted the artifact <code>{purge.key}</code> of {place}
      </>
    );
  }
  const { prefix, tag, db } = purge;
  const place =
    db === undefined ? ' in every database' : db > 0 || (prefix ?? tag) === undefined ? ` in database ${db}` : '';
  if ((prefix ?? tag) === undefined) return `purged all keys${place}`;
  return (
    <>
      purged the {tag === undefined ? 'prefix' : 'tag'} <code>{tag ?? prefix}</code>
      {place}
    </>
  );
}

/** Its tone, who or what it is about, and the rest of the sentence. */
function describe(event: HistoryEvent): [Tone, string, ComponentChildren] {
  const { node } = event;
  switch (event.event) {
    case 'joined':
      return ['good', node, 'joined'];
    case 'down':
      return ['bad', node, 'went down'];
    case 'up':
      return ['good', node, event.empty ? 'came back, and fetched its share anew' : 'came back'];
    case 'removed':
      return ['bad', node, 'was removed, and the others took over its share'];
    case 'draining':
      return ['busy', node, 'began to drain'];
    case 'stranded':
      return ['warn', node, 'was stranded: no node could take its share'];
    case 'left':
      return ['quiet', node, 'was drained, and left'];
    case 'cut-off':
      return ['warn', node, `was running, but cut off from ${event.silent.join(', ')}`];
    case 'majority-lost':
      return ['bad', 'The majority was lost:', `${node} had no answer from ${event.silent.join(', ')}`];
    case 'majority-back':
      return ['good', 'The majority', 'was back'];
    case 'values-lost':
      return event.share === 1
        ? ['bad', 'All values were lost:', 'the cluster started again empty']
        : ['bad', `${percent(event.share)} of the values were lost`, 'with most of their owners'];
    case 'purge':
      return [
        event.outcome === 'done' ? 'quiet' : 'warn',
        event.by ?? "Another tenant's admin",
        [describePurge(event, node), event.outcome === 'unknown' && '; too few nodes answered to be sure of it'],
      ];
  }
}

export function Timeline({ live }: { live: Live }): VNode {
  const [filter, setFilter] = useState<Filter>('All');
  const [limit, setLimit] = useState(EVENTS_AT_FIRST);
  // One more than is shown tells whether there are older ones.
  const load = (): Promise<HistoryReport> => getJson('cluster/history', { limit: limit + 1 });
  const { data, error } = useLoaded(load, [limit, live.heardAtMs]);
  // What happened matters most just when the node stops answering.
  const last = useRef(data);
  last.current = data ?? last.current;

  const newestFirst = last.current?.events.toReversed() ?? [];
  const purges = filter === 'Nodes' ? [] : newestFirst.filter(({ event }) => event === 'purge');
  const changes = filter === 'Purges' ? [] : newestFirst.filter(({ event }) => event !== 'purge');
  // Each kind has its own count, so that purges never hide a crash.
  const shown = new Set([...purges.slice(0, limit), ...changes.slice(0, limit)]);
  const hasOlder = purges.length + changes.length > shown.size;

  return (
    <section class="card timeline" aria-label="History">
      <div class="row">
        <h2 class="grow">History</h2>
        <Choice<Filter> label="Show" options={FILTERS} chosen={filter} onChoose={setFilter} />
      </div>
      {shown.size === 0 && <Empty title={last.current ? 'Nothing on record' : (error ?? 'Asking…')} />}
      <ol>
        {newestFirst
          .filter((event) => shown.has(event))
          .map((event, place) => {
            const [tone, subject, rest] = describe(event);
            return (
              <li key={place} class={tone}>
                <time class="muted" dateTime={event.at} title={event.at}>
                  {clockTime(event.at)}
                </time>
                <span>
                  <b>{subject}</b> {rest}
                </span>
              </li>
            );
          })}
      </ol>
      {(hasOlder || limit > EVENTS_AT_FIRST) && (
        <footer class="row end">
          <Button look="small" disabled={!hasOlder} onClick={() => setLimit(limit + EVENTS_MORE)}>
            Show older
          </Button>
        </footer>
      )}
    </section>
  );
}
