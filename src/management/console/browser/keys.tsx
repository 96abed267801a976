import type { VNode } from 'preact';
import { useLayoutEffect, useMemo, useState } from 'preact/hooks';
import type { Caller, KeyDetails, KeyList } from '../types.js';
import { getJson, type Query } from './api.js';
import { deadlineOf } from './countdown.js';
import { bytes, count } from './format.js';
import { goTo, linkTo, useLoaded, useReload, useTyped } from './hooks.js';
import { KeyEditor } from './key-editor.js';
import { KeyPanel, TimeLeft } from './key-panel.js';
import { PurgeDialog } from './key-purge.js';
import { Pager, usePages } from './pages.js';
import { Button, Choice, Empty, Failure, Notice, onSubmit } from './parts.js';

const PAGE_KEYS = 25;
/** As the address and the routes name them. */
const DATABASES = Array.from({ length: 16 }, (_, number) => (number === 0 ? '' : String(number)));

function Row({ details, place, isOpen }: { details: KeyDetails; place: Query; isOpen: boolean }): VNode {
  const { key, state, type, size, ttlMs, version, owners } = details;
  const deadlineMs = useMemo(() => deadlineOf(ttlMs), [details]);
  return (
    <tr class={isOpen ? 'chosen' : undefined}>
      <th scope="row" class="name">
        <a href={linkTo('keys', { ...place, key })} title={key} aria-current={isOpen}>
          {key}
        </a>
      </th>
      <td data-label="Size" class="number">
        {type && <span class="muted">{type}, </span>}
        {bytes(size)}
      </td>
      <td data-label="TTL" class={`number ${state === 'live' ? '' : 'muted'}`}>
        {state === 'live' ? <TimeLeft deadlineMs={deadlineMs} /> : { absent: 'gone', unknown: 'no answer' }[state]}
      </td>
      <td data-label="Version" class="number muted extra">
        {version ?? '–'}
      </td>
      <td data-label="Owners" class="muted extra">
        {owners.join(', ')}
      </td>
    </tr>
  );
}

type SearchBy = 'Key' | 'Tag';

function adviceFor(by: SearchBy, search: string, db: string, mayWrite: boolean): string {
  if (by === 'Tag') return 'A tag must match whole, and in the same case.';
  if (search) return 'Try a shorter prefix. A glob must match the whole key, and its * stops at a slash.';
  return `${mayWrite ? 'Choose New key, or store' : 'Store'} one with PUT /v1/cache/KEY${db && `?db=${db}`} on the client port.`;
}

export function KeysPage({ caller, query }: { caller: Caller; query: URLSearchParams }): VNode {
  const by: SearchBy = query.get('tag') ? 'Tag' : 'Key';
  const search = query.get('tag') || (query.get('q') ?? '');
  const db = DATABASES.find((name) => name === query.get('db')) ?? '';
  const filter = { db, [by === 'Tag' ? 'tag' : 'q']: search };
  const pages = usePages(query, PAGE_KEYS);
  const place = { ...filter, page: pages.index && pages.index + 1 };
  const openKey = query.get('key') || undefined;
  const mayWrite = caller.scopes.includes('write');
  const [reloads, reload] = useReload();
  const [dialog, setDialog] = useState<'new' | 'purge'>();
  const [report, setReport] = useState<string>();
  const { data, error, isLoading } = useLoaded(
    async () => {
      const list = await getJson<KeyList>('console/api/keys', { ...filter, cursor: pages.cursor, limit: PAGE_KEYS });
      return { ...list, first: pages.index * PAGE_KEYS };
    },
    [db, by, search, pages.cursor, reloads],
    ({ keys }) => keys.some(({ state }) => state === 'unknown'),
  );
  const typed = useTyped(search);
  const [typedBy, chooseBy] = useState(by);
  useLayoutEffect(() => {
    chooseBy(by);
    setReport(undefined);
  }, [db, by, search]);
  // Back and Forward work under a dialog, and what was counted or typed for one database is not for another.
  useLayoutEffect(() => setDialog(undefined), [db]);
  const isSearched = typedBy === by && typed.value === search;

  function find(inDb: string): void {
    if (isSearched && inDb === db && pages.index === 0) reload();
    else goTo('keys', { db: inDb, [typedBy === 'Tag' ? 'tag' : 'q']: typed.value });
  }

  return (
    <>
      <form class="row" onSubmit={onSubmit(() => find(db))}>
        <select aria-label="Database" value={db} onChange={({ currentTarget }) => find(currentTarget.value)}>
          {DATABASES.map((name) => (
            <option key={name} value={name}>
              Database {name || 0}
            </option>
          ))}
        </select>
        <Choice<SearchBy> label="Search by" options={['Key', 'Tag']} chosen={typedBy} onChoose={chooseBy} />
        <input
          type="search"
          class="grow"
          aria-label="Search keys"
          placeholder={typedBy === 'Tag' ? 'A tag, such as news' : 'A prefix or a glob, such as user: or user:*:cart'}
          spellcheck={false}
          {...typed}
        />
        <button type="submit">Search</button>
        {mayWrite && (
          <span class="row">
            <Button look="risky" onClick={() => setDialog('purge')}>
              Purge…
            </Button>
            <Button look="primary" onClick={() => setDialog('new')}>
              New key
            </Button>
          </span>
        )}
      </form>
      {caller.keyPrefix && (
        <p class="muted">
          Your token reaches only the keys that begin with <code>{caller.keyPrefix}</code>
        </p>
      )}
      {report && <Notice tone="good">{report}</Notice>}
      {data?.partial_nodes && (
        <Notice tone="warn">
          This list is partial: no answer from {data.partial_nodes.join(', ')}. Keys may be missing; search again once
          every node is up.
        </Notice>
      )}
      {data?.truncated && (
        <Notice tone="warn">
          This list is cut at the first {count(data.total_matched)} keys. Search for a{by === 'Key' && ' longer'} prefix
          to see the rest.
        </Notice>
      )}
      <div class={openKey ? 'split' : undefined}>
        <section class="card" aria-busy={isLoading}>
          {error && (
            <Failure error={error} retry={reload}>
              Check the search, and the nodes on the Cluster page.
            </Failure>
          )}
          {!error && !data && <Empty title="Searching every node…" />}
          {data?.total_matched === 0 && (
            <Empty title={search ? 'No key matches' : 'No keys yet'}>{adviceFor(by, search, db, mayWrite)}</Empty>
          )}
          {data && data.total_matched > 0 && (
            <>
              <table aria-label="Keys">
                <thead>
                  <tr>
                    <th>Key</th>
                    <th class="number">Size</th>
                    <th class="number">TTL</th>
                    <th class="number extra">Version</th>
                    <th class="extra">Owners</th>
                  </tr>
                </thead>
                <tbody>
                  {data.keys.map((details) => (
                    <Row key={details.key} details={details} place={place} isOpen={details.key === openKey} />
                  ))}
                </tbody>
              </table>
              <Pager
                pages={pages}
                next={isLoading ? undefined : data.next_cursor}
                isEmpty={!isLoading && data.keys.length === 0}
                lastIndex={Math.ceil(data.total_matched / PAGE_KEYS) - 1}
              >
                {data.keys.length > 0 ? `${count(data.first + 1)}–${count(data.first + data.keys.length)}` : 'None'} of{' '}
                {count(data.total_matched)}
                {data.truncated && '+'}
              </Pager>
            </>
          )}
        </section>
        {openKey && (
          <KeyPanel
            key={`${db} ${openKey}`}
            db={db}
            name={openKey}
            mayWrite={mayWrite}
            reloads={reloads}
            reload={reload}
            onClose={() => goTo('keys', place)}
          />
        )}
      </div>
      {dialog === 'purge' && (
        <PurgeDialog
          db={db}
          first={{
            by: typedBy === 'Tag' ? 'Tag' : 'Prefix',
            text: isSearched && !isLoading && data ? data.searched : typed.value,
          }}
          onPurged={(text) => {
            setReport(text);
            reload();
          }}
          onClose={() => setDialog(undefined)}
        />
      )}
      {dialog === 'new' && (
        <KeyEditor
          db={db}
          onClose={() => setDialog(undefined)}
          onSaved={(key) => {
            goTo('keys', { ...place, key });
            reload();
          }}
        />
      )}
    </>
  );
}
