import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { Estimate, InsightsReport } from '../../../kv/insights/types.js';
import { getJson, messageOf } from './api.js';
import { bytes, count, duration, percent } from './format.js';
import { linkTo } from './hooks.js';
import { Curve, MissCauses } from './insights-charts.js';
import { about, BigKeys, HotKeys, Prefixes, TenantUsage } from './insights-tables.js';
import { Empty, Notice, Tile } from './parts.js';

const POLL_MS = 3000;
const POLL_TIMEOUT_MS = 15_000;

interface Polled {
  report?: InsightsReport;
  heardAt?: Date;
  error?: string;
}

/** A report costs every node a survey, so a hidden tab asks for none. */
function useReport(prefix: string, db: string): Polled {
  const [polled, setPolled] = useState<Polled>({});
  useEffect(() => {
    let isWanted = true;
    async function follow(): Promise<void> {
      for (let isFirst = true; isWanted; isFirst = false) {
        if (isFirst || !document.hidden) {
          await getJson<InsightsReport>('console/api/insights', { prefix, db }, { timeoutMs: POLL_TIMEOUT_MS }).then(
            (report) => isWanted && setPolled({ report, heardAt: new Date() }),
            (error) => isWanted && setPolled((last) => ({ ...(!isFirst && last), error: messageOf(error) })),
          );
        }
        await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      }
    }
    void follow();
    return () => {
      isWanted = false;
    };
  }, [prefix, db]);
  return polled;
}

/** A link to each level above this one. */
function Trail({ prefix, db }: { prefix: string; db: string }): VNode {
  const steps = prefix.match(/[^:/]*[:/]|[^:/]+/g) ?? [];
  return (
    <p class="trail">
      <a href={linkTo('insights')}>All keys</a>
      {Number(db) > 0 && <a href={linkTo('insights', { db })}>Database {db}</a>}
      {steps.map((step, at) => {
        const upToHere = steps.slice(0, at + 1).join('');
        return (
          <a key={upToHere} class="key" href={linkTo('insights', { db, prefix: upToHere })}>
            {step}
          </a>
        );
      })}
    </p>
  );
}

function Totals({ report, isWhole }: { report: InsightsReport; isWhole: boolean }): VNode {
  const { total } = report;
  // Only the totals of all keys are counted in full.
  const tilde = (part: Estimate): string => (isWhole ? '' : about(report, part));
  const lately = `in the last ${duration(report.window_seconds * 1000)}`;
  return (
    <dl class="card tiles">
      <Tile label="Keys" value={about(report, 'keys') + count(total.keys)}>
        copies counted once
      </Tile>
      <Tile label="Memory" value={about(report, 'keys') + bytes(total.memory_bytes)}>
        for one copy; {bytes(total.bytes)} are values
      </Tile>
      <Tile label="Hit rate" value={tilde('reads') + percent(total.hit_rate ?? undefined)}>
        of {count(total.hits + total.misses)} reads {lately}
      </Tile>
      <Tile label="Evictions" value={tilde('evictions') + count(total.evictions)}>
        {lately}
      </Tile>
    </dl>
  );
}

export function InsightsPage({ query }: { query: URLSearchParams }): VNode {
  const db = query.get('db') ?? '';
  const prefix = query.get('prefix') ?? '';
  const { report, heardAt, error } = useReport(prefix, db);
  const trail = (prefix || db) && <Trail prefix={prefix} db={db} />;
  if (!report) {
    return (
      <>
        {trail}
        {error ? <Notice tone="bad">{error}</Notice> : <Empty title="Asking the nodes…" />}
      </>
    );
  }
  return (
    <>
      {trail}
      {error && (
        <Notice tone="bad">
          These figures are old, from {heardAt?.toLocaleTimeString()}. {error}
        </Notice>
      )}
      {report.partial_nodes.length > 0 && (
        <Notice tone="warn">
          These figures are partial. They lack the reads and evictions of {report.partial_nodes.join(', ')}: down, or on
          a release without insights.
        </Notice>
      )}
      <Totals report={report} isWhole={!report.prefix && !db} />
      <div class="pair">
        <Curve report={report} />
        <MissCauses report={report} />
      </div>
      <Prefixes report={report} />
      <div class="pair">
        <HotKeys report={report} />
        <BigKeys report={report} />
      </div>
      {report.tenants && <TenantUsage tenants={report.tenants} />}
      <p class="muted">~ marks an estimate from a sample. Hits in a client's near cache are not counted.</p>
    </>
  );
}
