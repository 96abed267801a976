// One member's part of a report.

import type { Runtime } from '../../base/runtime.js';
import type { Core } from '../types.js';
import { addTo, addToRow, FIGURES, Figure, largest, OUTCOMES, zeros } from './columns.js';
import type { Recorder } from './recorder.js';
import { Selection } from './selection.js';
import { magnitudeOf, type Sketch } from './sketch.js';
import { survey } from './survey.js';
import type { Tenant } from './tenants.js';
import type { Estimate, InsightsQuery } from './types.js';

/** More than a report lists, since a key or prefix may lead only when all members' rows are added up. */
const ROWS = { bySize: 300, byTraffic: 100, hot: 100 };
/** Any key may be sampled a few times by chance. */
const HOT_SAMPLES_MIN = 4;

export type Row = [name: string, counts: number[]];

export interface MemberRequest extends Omit<InsightsQuery, 'database'> {
  database: number | null;
  /** Those whose values it is to count. No other member is given them. */
  partitions: number[];
}

export interface MemberReply {
  /** These two have the columns of `Figure`. */
  total: number[];
  groups: Row[];
  /** The columns of `Use`. */
  hot: Row[];
  big: [name: string, bytes: number][];
  outcomes: number[];
  /** Of its hashed sample. */
  level: number;
  sampledKeys: number;
  /** The columns of `Figure`, with every copy. */
  tenants: Row[];
  partitionsOwned: number;
  windowMs: number;
  hotWindowMs: number;
  estimated: Estimate[];
}

const trafficOf = (row: readonly number[]): number => row[Figure.hits] + row[Figure.misses] + row[Figure.evictions];

/** The largest rows and the busiest, largest first. */
export function leadingRows(rows: Map<string, number[]>, bySize: number, byTraffic: number): Row[] {
  const byBytes = [...rows].sort(([, a], [, b]) => b[Figure.bytes] - a[Figure.bytes] || trafficOf(b) - trafficOf(a));
  const rest = byBytes.splice(bySize);
  const busiest = new Set(largest(rest, byTraffic, ([, row]) => trafficOf(row)));
  return [...byBytes, ...rest.filter((row) => busiest.has(row))];
}

function* selected(sketch: Sketch, selection: Selection): Generator<[name: string, counts: readonly number[]]> {
  for (const [id, counts] of sketch.entries()) {
    const name = selection.nameOf(id);
    if (name !== undefined) yield [name, counts];
  }
}

function hotIn({ uses }: Tenant, selection: Selection): Row[] {
  const rows = new Map<string, number[]>();
  for (const [name, counts] of selected(uses, selection)) addToRow(rows, name, counts.length, counts);
  const least = uses.stride === 1 ? 1 : HOT_SAMPLES_MIN * uses.stride;
  const hot = [...rows].filter(([, counts]) => magnitudeOf(counts) >= least);
  return largest(hot, ROWS.hot, ([, counts]) => magnitudeOf(counts));
}

function totalsOf(tenant: Tenant): Row {
  return [tenant.name, [tenant.keys, 0, tenant.valueBytes + tenant.artifactBytes, ...tenant.recentCounts()]];
}

export async function answer(
  core: Core,
  runtime: Runtime,
  recorder: Recorder,
  request: MemberRequest,
): Promise<MemberReply> {
  const { partitions } = request;
  const selection = new Selection({ ...request, database: request.database ?? undefined });
  const tenant = recorder.tenants.find(request.tenant);
  const largeHashes = [...tenant.large.hashes];
  const contents = await survey(core, runtime, { tenant: request.tenant, selection, partitions, largeHashes });
  const { groups } = contents;
  const { uses, lookups, evicted, outcomes } = tenant;
  for (const [name, counts] of selected(lookups, selection)) {
    addToRow(groups, selection.groupOf(name), FIGURES, counts, Figure.hits);
  }
  for (const [name, counts] of selected(evicted, selection)) {
    addToRow(groups, selection.groupOf(name), FIGURES, counts, Figure.evictions);
  }
  const total = zeros(FIGURES);
  for (const row of groups.values()) addTo(total, row);
  // The totals of a row that several tenants share are not this tenant's.
  const hasTotals = selection.isWholeTenant && tenant.name === request.tenant;
  if (hasTotals) total.splice(Figure.hits, FIGURES, ...tenant.recentCounts());
  const outcomeSums = hasTotals ? outcomes.totals() : zeros(OUTCOMES);
  if (!hasTotals) for (const [, counts] of selected(outcomes, selection)) addTo(outcomeSums, counts);

  const rows = leadingRows(groups, ROWS.bySize, ROWS.byTraffic);
  const isCut = rows.length < groups.size;
  const { level } = recorder.sample;
  const estimates: Partial<Record<Estimate, boolean>> = {
    keys: contents.isSample || isCut,
    big: contents.isSample,
    hot: uses.stride > 1,
    reads: lookups.stride > 1 || isCut,
    evictions: evicted.stride > 1 || (isCut && !evicted.isEmpty),
    miss_causes: level > 0 || (!hasTotals && Math.max(outcomes.stride, lookups.stride) > 1),
  };
  recorder.followView();
  return {
    total,
    groups: rows,
    hot: hotIn(tenant, selection),
    big: contents.big,
    outcomes: outcomeSums,
    level,
    sampledKeys: recorder.sample.keys,
    tenants: request.withTenants ? recorder.tenants.all().map(totalsOf) : [],
    partitionsOwned: recorder.partitionsOwned,
    windowMs: recorder.window.lengthMs,
    hotWindowMs: recorder.hotWindow.lengthMs,
    estimated: (Object.keys(estimates) as Estimate[]).filter((part) => estimates[part]),
  };
}
