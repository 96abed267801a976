import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { Caller } from '../types.js';
import { ArtifactsPage } from './artifacts.js';
import { ClusterPage } from './cluster.js';
import { linkTo, usePlace } from './hooks.js';
import { InsightsPage } from './insights.js';
import { KeysPage } from './keys.js';
import { useLive } from './live.js';
import { Outcomes } from './outcomes.js';
import { Badge, Button, Notice } from './parts.js';

const PAGES = new Map([
  ['cluster', 'Cluster'],
  ['keys', 'Keys'],
  ['insights', 'Insights'],
  ['artifacts', 'Artifacts'],
]);
const THEME_ITEM = 'shoal.theme';

export function Brand(): VNode {
  return (
    <span class="brand">
      <img src="console/icon.svg" alt="" width="26" height="26" />
      shoal
    </span>
  );
}

export function applyTheme(): void {
  document.documentElement.dataset.theme = localStorage.getItem(THEME_ITEM) ?? 'auto';
}

function ThemePicker(): VNode {
  const [theme, setTheme] = useState(document.documentElement.dataset.theme);
  function choose(chosen: string): void {
    localStorage.setItem(THEME_ITEM, chosen);
    applyTheme();
    setTheme(chosen);
  }
  return (
    <select class="small" aria-label="Theme" value={theme} onChange={(event) => choose(event.currentTarget.value)}>
      <option value="auto">Auto theme</option>
      <option value="light">Light</option>
      <option value="dark">Dark</option>
    </select>
  );
}

function focusSearch(event: KeyboardEvent): void {
  if (event.key !== '/' || (event.target as Element).closest('input, textarea, select, dialog')) return;
  const search = document.querySelector<HTMLInputElement>('input[type=search]');
  if (search) event.preventDefault();
  search?.select();
}

interface ShellProps {
  caller: Caller;
  formerTenant: string | undefined;
  signOut?(): void;
  signIn(): void;
}

export function Shell({ caller, formerTenant, signOut, signIn }: ShellProps): VNode {
  const live = useLive();
  const place = usePlace();
  const page = PAGES.has(place.page) ? place.page : 'cluster';
  useEffect(() => {
    document.title = `${PAGES.get(page)} · shoal`;
  }, [page]);
  useEffect(() => {
    addEventListener('keydown', focusSearch);
    return () => removeEventListener('keydown', focusSearch);
  }, []);

  return (
    <>
      <header>
        <div class="row">
          <Brand />
          <nav class="grow" aria-label="Pages">
            {[...PAGES].map(([name, title]) => (
              <a key={name} href={linkTo(name)} aria-current={name === page ? 'page' : undefined}>
                {title}
              </a>
            ))}
          </nav>
          <span class="caller" title={`Scopes: ${caller.scopes.join(', ')}`}>
            <b>{caller.id}</b> <span class="muted">{caller.tenant && `in ${caller.tenant}`}</span>{' '}
            {caller.scopes.length === 1 && <Badge tone="quiet">Read only</Badge>}
          </span>
          <ThemePicker />
          <Button look="small" onClick={signOut ?? signIn}>
            {signOut ? 'Sign out' : 'Use a token'}
          </Button>
        </div>
      </header>
      <main class="stack">
        <div class="row">
          <h1 class="grow">{PAGES.get(page)}</h1>
          {live.stats && <span class="muted">through {live.stats.node}</span>}
          {live.error ? <Badge tone="bad">Offline</Badge> : live.stats && <Badge tone="good">Connected</Badge>}
        </div>
        {live.error && <Notice tone="bad">{live.error} The page keeps trying, and shows what it last heard.</Notice>}
        {formerTenant !== undefined && (
          <Notice tone="warn">
            Your token has moved from the tenant {formerTenant} to {caller.tenant}, which the console now shows.
          </Notice>
        )}
        <Outcomes />
        {page === 'cluster' && <ClusterPage live={live} caller={caller} />}
        {page === 'keys' && <KeysPage caller={caller} query={place.query} />}
        {page === 'insights' && <InsightsPage query={place.query} />}
        {page === 'artifacts' && <ArtifactsPage caller={caller} live={live} query={place.query} />}
      </main>
    </>
  );
}
