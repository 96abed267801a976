import type { VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import type { Copy, KeyCopies } from '../types.js';
import { ApiError, getJson, send } from './api.js';
import { deadlineOf, timeLeft, useTicks } from './countdown.js';
import { Dialog } from './dialog.js';
import { bytes, writtenAt } from './format.js';
import { linkTo, useLoaded } from './hooks.js';
import { deleteKey, type Stored } from './key-changes.js';
import { KeyEditor } from './key-editor.js';
import { Badge, Button, Empty, Failure, Notice, type Tone } from './parts.js';
import { ValueView } from './value-view.js';

const DOWNLOAD_GRACE_MS = 60_000;
/** A key that is kept alive by short TTLs is read no more often than this. */
const REREAD_GAP_MS = 1000;
const TIMER_MS_MAX = 2 ** 31 - 1;

interface PanelProps {
  /** Empty for database 0. */
  db: string;
  name: string;
  mayWrite: boolean;
  reloads: number;
  reload(): void;
  onClose(): void;
}

/** The version is read first, so an edit of a value that changed in between is noticed. */
async function load(db: string, key: string): Promise<{ details: KeyCopies; stored?: Stored }> {
  const details = await getJson<KeyCopies>('console/api/copies', { db, key });
  if (details.state !== 'live') return { details };
  const deadlineMs = deadlineOf(details.ttlMs);
  try {
    const value = new Uint8Array(await (await send('console/api/value', { db, key })).arrayBuffer());
    return { details, stored: { ...details, value, deadlineMs } };
  } catch (error) {
    if (error instanceof ApiError && error.status === 404) return { details: { ...details, state: 'absent' } };
    throw error;
  }
}

function download({ key, value }: Stored): void {
  const href = URL.createObjectURL(new Blob([value], { type: 'application/octet-stream' }));
  const name = key.replace(/[^\w.-]+/g, '_').replace(/^\.+/, '');
  Object.assign(document.createElement('a'), { href, download: name.slice(0, 100) || 'value' }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_GRACE_MS);
}

function verdictOf({ holds, version = 0, origin, incoming }: Copy, current: KeyCopies): [Tone, string] {
  if (holds === 'unreachable') return ['bad', 'No answer'];
  if (holds === 'removed') return ['quiet', 'Removed'];
  if (holds === 'nothing') return incoming ? ['busy', 'On its way'] : ['quiet', 'No copy'];
  if (current.version === undefined) return ['warn', 'Not served'];
  if (version === current.version && origin === current.origin) return ['good', 'Current'];
  return version > current.version ? ['busy', 'Newer'] : ['warn', 'Behind'];
}

function Copies({ details }: { details: KeyCopies }): VNode {
  return (
    <ul class="copies" aria-label="Copies">
      {details.copies
        .toSorted((a, b) => a.node.localeCompare(b.node, 'en', { numeric: true }))
        .map((copy) => {
          const [tone, verdict] = verdictOf(copy, details);
          return (
            <li key={copy.node} class="row">
              <b class="grow">{copy.node}</b>
              <span class="muted">{copy.version}</span>
              <Badge tone={tone}>{verdict}</Badge>
            </li>
          );
        })}
    </ul>
  );
}

export function TimeLeft({ deadlineMs }: { deadlineMs: number | undefined }): VNode {
  useTicks(deadlineMs !== undefined);
  return <span class={deadlineMs === undefined ? 'muted' : undefined}>{timeLeft(deadlineMs)}</span>;
}

export function KeyPanel({ db, name, mayWrite, reloads, reload, onClose }: PanelProps): VNode {
  const [expiries, setExpiries] = useState(0);
  const { data, error, isLoading } = useLoaded(
    () => load(db, name),
    [db, name, reloads, expiries],
    ({ details }) => details.state === 'unknown',
  );
  /** A dialog keeps what it opened on, whatever the panel reads meanwhile. */
  const [dialog, setDialog] = useState<{ kind: 'edit' | 'delete'; seen: Stored }>();
  const heading = useRef<HTMLHeadingElement>(null);
  const opener = useRef(document.activeElement as HTMLElement | null);
  useLayoutEffect(() => heading.current?.focus(), []);
  const stored = data?.stored;
  const deadlineMs = stored?.deadlineMs;
  // Only a read tells whether the key has gone, or was given more time.
  useEffect(() => {
    if (deadlineMs === undefined) return;
    const waitMs = Math.min(Math.max(deadlineMs - Date.now(), REREAD_GAP_MS), TIMER_MS_MAX);
    const timer = setTimeout(() => setExpiries((number) => number + 1), waitMs);
    return () => clearTimeout(timer);
  }, [deadlineMs]);

  function close(): void {
    onClose();
    // The list may be hidden until the panel has gone.
    addEventListener('hashchange', () => setTimeout(() => opener.current?.focus()), { once: true });
  }

  return (
    <aside
      class="card panel stack"
      aria-label="Key"
      aria-busy={isLoading}
      onKeyDown={(event) => event.key === 'Escape' && !dialog && close()}
    >
      <div class="row top">
        <h2 class="grow key" ref={heading} tabIndex={-1}>
          {name}
        </h2>
        <Button look="small" onClick={reload}>
          Refresh
        </Button>
        <Button look="small" onClick={close}>
          Close
        </Button>
      </div>
      {error && <Failure error={error} retry={reload} />}
      {!error && !data && <Empty title="Reading…" />}
      {data?.details.state === 'absent' && (
        <Notice tone="quiet">This key has no value: it was deleted, expired, evicted or never stored.</Notice>
      )}
      {data?.details.state === 'unknown' && (
        <Notice tone="bad">Too few owners answer to say which value is current. See the Cluster page.</Notice>
      )}
      {stored && (
        <>
          <dl class="facts">
            {stored.type && (
              <>
                <dt>Type</dt>
                <dd>Hash</dd>
              </>
            )}
            <dt>Size</dt>
            <dd>{bytes(stored.value.length)}</dd>
            <dt>TTL</dt>
            <dd>
              <TimeLeft deadlineMs={deadlineMs} />
            </dd>
            {Boolean(stored.tags?.length) && (
              <>
                <dt>Tags</dt>
                <dd class="tags">
                  {stored.tags?.map((tag) => (
                    <a key={tag} href={linkTo('keys', { db, tag })}>
                      {tag}
                    </a>
                  ))}
                </dd>
              </>
            )}
            <dt>Written</dt>
            <dd>
              {writtenAt(stored.version ?? 0)} through {stored.origin}
            </dd>
          </dl>
          <ValueView value={stored.value} />
          <div class="row">
            {mayWrite && <Button onClick={() => setDialog({ kind: 'edit', seen: stored })}>Edit</Button>}
            <Button onClick={() => download(stored)}>Download</Button>
            <span class="grow" />
            {mayWrite && (
              <Button look="risky" onClick={() => setDialog({ kind: 'delete', seen: stored })}>
                Delete
              </Button>
            )}
          </div>
        </>
      )}
      {data && (
        <>
          <h3>Owners and their versions</h3>
          <Copies details={data.details} />
        </>
      )}
      {dialog?.kind === 'edit' && (
        <KeyEditor
          db={db}
          stored={stored && stored.version === dialog.seen.version ? stored : dialog.seen}
          onSaved={reload}
          onClose={() => setDialog(undefined)}
        />
      )}
      {dialog?.kind === 'delete' && (
        <Dialog
          title="Delete this key?"
          action="Delete"
          isDangerous
          subject={name}
          onConfirm={() => deleteKey({ db, key: name }, dialog.seen.version)}
          onDone={() => {
            close();
            reload();
          }}
          onClose={() => setDialog(undefined)}
        >
          <p class="key">{name}</p>
          <p>It goes from every node. This cannot be undone.</p>
        </Dialog>
      )}
    </aside>
  );
}
