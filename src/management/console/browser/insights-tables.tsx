import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Estimate, Figures, InsightsReport, TenantFigures } from '../../../kv/insights/types.js';
import { bytes, compact, count, duration, percent, ratio } from './format.js';
import { linkTo } from './hooks.js';
import { Bar, Button } from './parts.js';

const FIRST_ROWS = 10;

interface Shown {
  report: InsightsReport;
}

/** The ~ before a figure that the report says is an estimate. */
export const about = ({ estimated }: InsightsReport, part: Estimate): string => (estimated.includes(part) ? '~' : '');

export function Section(props: { title: string; note?: string; children: ComponentChildren }): VNode {
  return (
    <section class="card insight" aria-label={props.title}>
      <div class="row">
        <h2 class="grow">{props.title}</h2>
        <small class="muted">{props.note}</small>
      </div>
      {props.children}
    </section>
  );
}

/** The first heading is the name's, and the others stand over numbers. */
function Rows({ headings, rows, none }: { headings: string[]; rows: VNode[]; none: string }): VNode {
  const [showsAll, setShowsAll] = useState(false);
  if (rows.length === 0) return <p class="none muted">{none}</p>;
  return (
    <>
      <table>
        <thead>
          <tr>
            {headings.map((heading, at) => (
              <th key={heading} class={at === 0 ? undefined : 'number'}>
                {heading}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>{showsAll ? rows : rows.slice(0, FIRST_ROWS)}</tbody>
      </table>
      {rows.length > FIRST_ROWS && (
        <footer>
          <Button look="small" onClick={() => setShowsAll(!showsAll)}>
            {showsAll ? 'Show fewer' : `Show ${rows.length - FIRST_ROWS} more`}
          </Button>
        </footer>
      )}
    </>
  );
}

function Cell({ label, children }: { label: string; children: ComponentChildren }): VNode {
  return (
    <td data-label={label} class="number">
      {children}
    </td>
  );
}

function Name({ text, db = 0, href }: { text: string; db?: number; href?: string }): VNode {
  const database = db > 0 && <span class="muted">db {db} </span>;
  return (
    <th scope="row" class="name">
      {href ? (
        <a href={href} title={text}>
          {database}
          {text}
        </a>
      ) : (
        <span title={text}>
          {database}
          {text}
        </span>
      )}
    </th>
  );
}

const USAGE_HEADINGS = ['Keys', 'Memory', 'Reads', 'Hit rate', 'Evictions'];

interface UsageProps {
  row: Omit<Figures, 'bytes'>;
  ofBytes: number;
  tildes: Record<'keys' | 'reads' | 'evictions', string>;
}

function UsageCells({ row, ofBytes, tildes }: UsageProps): VNode {
  return (
    <>
      <Cell label="Keys">{tildes.keys + count(row.keys)}</Cell>
      <Cell label="Memory">
        <span class="gauge">
          {tildes.keys + bytes(row.memory_bytes)}
          <Bar share={ratio(row.memory_bytes, ofBytes) ?? 0} />
        </span>
      </Cell>
      <Cell label="Reads">{tildes.reads + count(row.hits + row.misses)}</Cell>
      <Cell label="Hit rate">{row.hit_rate === null ? '–' : tildes.reads + percent(row.hit_rate)}</Cell>
      <Cell label="Evictions">{tildes.evictions + count(row.evictions)}</Cell>
    </>
  );
}

export function Prefixes({ report }: Shown): VNode {
  const { prefix, total, other_prefixes: others } = report;
  const tildes = { keys: about(report, 'keys'), reads: about(report, 'reads'), evictions: about(report, 'evictions') };
  const line = (name: VNode, row: Figures, key: string): VNode => (
    <tr key={key}>
      {name}
      <UsageCells row={row} ofBytes={total.memory_bytes} tildes={tildes} />
    </tr>
  );
  const rows = report.prefixes.map((row) => {
    const name =
      row.prefix === prefix ? (
        <Name text={prefix ? '(no further prefix)' : '(no prefix)'} db={row.db} />
      ) : (
        <Name text={row.prefix} db={row.db} href={linkTo('insights', { db: String(row.db), prefix: row.prefix })} />
      );
    return line(name, row, `${row.db} ${row.prefix}`);
  });
  if (others) rows.push(line(<Name text="(other prefixes)" />, others, 'others'));
  return (
    <Section title="Prefixes" note="Choose one to go a level down">
      <Rows headings={['Prefix', ...USAGE_HEADINGS]} rows={rows} none="No keys are stored or read." />
    </Section>
  );
}

const keyName = ({ key, db }: { key: string; db: number }): VNode => (
  <Name text={key} db={db} href={linkTo('keys', { db, key })} />
);

export function HotKeys({ report }: Shown): VNode {
  const tilde = about(report, 'hot');
  const rows = report.hot.map((row) => (
    <tr key={`${row.db} ${row.key}`}>
      {keyName(row)}
      <Cell label="Per second">{tilde + compact(row.per_second)}</Cell>
      <Cell label="Reads">{tilde + count(row.reads)}</Cell>
      <Cell label="Writes">{tilde + count(row.writes)}</Cell>
    </tr>
  ));
  const none = tilde ? 'No key stands out.' : 'Nothing has been read or written lately.';
  return (
    <Section title="Hottest keys" note={`In the last ${duration(report.hot_window_seconds * 1000)}`}>
      <Rows headings={['Key', 'Per second', 'Reads', 'Writes']} rows={rows} none={none} />
    </Section>
  );
}

export function BigKeys({ report }: Shown): VNode {
  const rows = report.big.map((row) => (
    <tr key={`${row.db} ${row.key}`}>
      {keyName(row)}
      <Cell label="Size">{bytes(row.bytes)}</Cell>
    </tr>
  ));
  return (
    <Section title="Largest keys" note={about(report, 'big') && '~ Some may be missing'}>
      <Rows headings={['Key', 'Size']} rows={rows} none="No keys are stored." />
    </Section>
  );
}

export function TenantUsage({ tenants }: { tenants: readonly TenantFigures[] }): VNode {
  const allBytes = tenants.reduce((sum, row) => sum + row.memory_bytes, 0);
  const rows = tenants.map((row) => (
    <tr key={row.tenant}>
      <Name text={row.tenant || '(other tenants)'} />
      <UsageCells row={row} ofBytes={allBytes} tildes={{ keys: '~', reads: '', evictions: '' }} />
      <Cell label="Quota a node">{bytes(row.quota_bytes ?? undefined)}</Cell>
    </tr>
  ));
  return (
    <Section title="Tenants" note="Memory includes artifacts">
      <Rows headings={['Tenant', ...USAGE_HEADINGS, 'Quota a node']} rows={rows} none="No tenant uses the cache." />
    </Section>
  );
}
