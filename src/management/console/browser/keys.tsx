import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Caller, KeyDetails, KeyList } from '../types.js';
import { getJson, type Query } from './api.js';
import { bytes, count, timeToLive } from './format.js';
import { goTo, linkTo, useLoaded, useReload, useTyped } from './hooks.js';
import { KeyEditor } from './key-editor.js';
import { KeyPanel } from './key-panel.js';
import { Pager, usePages } from './pages.js';
import { Button, Empty, Failure, Notice, onSubmit } from './parts.js';

const PAGE_KEYS = 25;
/** As the address and the routes name them. */
const DATABASES = Array.from({ length: 16 }, (_, number) => (number === 0 ? '' : String(number)));

function Row({ details, filter, isOpen }: { details: KeyDetails; filter: Query; isOpen: boolean }): VNode {
  const { key, state, type, size, ttlMs, version, owners } = details;
  return (
    <tr class={isOpen ? 'chosen' : undefined}>
      <th scope="row" class="name">
        <a href={linkTo('keys', { ...filter, key })} title={key} aria-current={isOpen}>
          {key}
        </a>
      </th>
      <td data-label="Size" class="number">
        {type && <span class="muted">{type}, </span>}
        {bytes(size)}
      </td>
      <td data-label="TTL" class={`number ${ttlMs === undefined ? 'muted' : ''}`}>
        {state === 'live' ? timeToLive(ttlMs) : { absent: 'gone', unknown: 'no answer' }[state]}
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

export function KeysPage({ caller, query }: { caller: Caller; query: URLSearchParams }): VNode {
  const search = query.get('q') ?? '';
  const db = DATABASES.find((name) => name === query.get('db')) ?? '';
  const filter = { db, q: search, page: query.get('page') ?? '' };
  const openKey = query.get('key') || undefined;
  const mayWrite = caller.scopes.includes('write');
  const pages = usePages(query, PAGE_KEYS);
  const [reloads, reload] = useReload();
  const [isCreating, setCreating] = useState(false);
  const { data, error, isLoading } = useLoaded(
    () => getJson<KeyList>('console/api/keys', { ...filter, cursor: pages.cursor, limit: PAGE_KEYS }),
    [db, search, pages.cursor, reloads],
  );
  const typed = useTyped(search);
  const first = pages.index * PAGE_KEYS;

  function find(q: string): void {
    if (q === search) reload();
    else goTo('keys', { db, q });
  }

  return (
    <>
      <form class="row" onSubmit={onSubmit((field) => find(field('q')))}>
        <select
          aria-label="Database"
          value={db}
          onChange={({ currentTarget }) => goTo('keys', { db: currentTarget.value, q: typed.value })}
        >
          {DATABASES.map((name) => (
            <option key={name} value={name}>
              Database {name || 0}
            </option>
          ))}
        </select>
        <input
          name="q"
          type="search"
          class="grow"
          aria-label="Search keys"
          placeholder="A prefix or a glob, such as user: or user:*:cart"
          spellcheck={false}
          {...typed}
        />
        <button type="submit">Search</button>
        {mayWrite && (
          <Button look="primary" onClick={() => setCreating(true)}>
            New key
          </Button>
        )}
      </form>
      {data?.partial_nodes && (
        <Notice tone="warn">
          This list is partial: no answer from {data.partial_nodes.join(', ')}. Keys may be missing; search again once
          every node is up.
        </Notice>
      )}
      {data?.truncated && (
        <Notice tone="warn">
          This list is cut at the first {count(data.total_matched)} keys. Search for a longer prefix to see the rest.
        </Notice>
      )}
      <div class={openKey ? 'split' : undefined}>
        <section class="card" aria-busy={isLoading}>
          {error && (
            <Failure error={error} retry={reload}>
              Check the pattern, and the nodes on the Cluster page.
            </Failure>
          )}
          {!error && !data && <Empty title="Searching every node…" />}
          {data?.total_matched === 0 && (
            <Empty title={search ? 'No key matches' : 'No keys yet'}>
              {search
                ? 'Try a shorter prefix. A glob must match the whole key, and its * stops at a slash.'
                : `${mayWrite ? 'Choose New key, or store' : 'Store'} one with PUT /v1/cache/KEY${db && `?db=${db}`} on the client port.`}
            </Empty>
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
                    <Row key={details.key} details={details} filter={filter} isOpen={details.key === openKey} />
                  ))}
                </tbody>
              </table>
              <Pager
                pages={pages}
                next={isLoading ? undefined : data.next_cursor}
                isEmpty={!isLoading && !data.keys.length}
              >
                {data.keys.length > 0 ? `${count(first + 1)}–${count(first + data.keys.length)}` : 'No more'} of{' '}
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
            onClose={() => goTo('keys', filter)}
          />
        )}
      </div>
      {isCreating && (
        <KeyEditor
          db={db}
          onClose={() => setCreating(false)}
          onSaved={(key) => {
            goTo('keys', { ...filter, key });
            reload();
          }}
        />
      )}
    </>
  );
}
