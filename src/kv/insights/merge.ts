// Makes one report of the members' replies.

import type { StoreStats } from '../../store/types.js';
import {
  addTo,
  addToRow,
  CAUSES,
  Cause,
  FIGURES,
  Figure,
  largest,
  OUTCOMES,
  REAL_SCALE,
  SCALES,
  Use,
  zeros,
} from './columns.js';
import { leadingRows, type MemberReply, type Row } from './member.js';
import { partsOf } from './selection.js';
import { BIG_KEYS } from './survey.js';
import type { Estimate, Figures, HotKey, InsightsQuery, InsightsReport, TenantFigures } from './types.js';

const ROWS = { bySize: 40, byTraffic: 10, hot: 20 };
/** With less in the hashed sample, a curve would be noise. */
const CURVE_SAMPLE_MIN = { reads: 100, keys: 50 };
/** Sampled causes are scaled up by at most this. A larger gap means that the sample lacks a hot key: cause unknown. */
const CAUSE_STRETCH_MAX = 1.25;

export interface Gathered {
  query: InsightsQuery;
  replies: readonly MemberReply[];
  partialNodes: string[];
  node: string;
  /** This node's store. */
  store: StoreStats;
  partitionCount: number;
}

const share = (part: number): number => Math.round(part * 10_000) / 10_000;

function sumOf<Item>(items: readonly Item[], columns: number, rowOf: (item: Item) => number[]): number[] {
  const sums = zeros(columns);
  for (const item of items) addTo(sums, rowOf(item));
  return sums;
}

function byName(rows: readonly Row[]): Map<string, number[]> {
  const sums = new Map<string, number[]>();
  for (const [name, counts] of rows) addToRow(sums, name, counts.length, counts);
  return sums;
}

function figuresOf(row: readonly number[]): Figures {
  const [keys, bytes, memory_bytes, hits, misses, evictions] = row.map((count) => Math.max(0, Math.round(count)));
  const hit_rate = hits + misses > 0 ? share(hits / (hits + misses)) : null;
  return { keys, bytes, memory_bytes, hits, misses, hit_rate, evictions };
}

function hotKeysOf(replies: readonly MemberReply[]): HotKey[] {
  // A node that started lately has a shorter window.
  const withRates = replies.flatMap(({ hot, hotWindowMs }) =>
    hot.map(([name, uses]): Row => {
      const perSecond = ((uses[Use.read] + uses[Use.write]) * 1000) / Math.max(1000, hotWindowMs);
      return [name, [uses[Use.read], uses[Use.write], perSecond]];
    }),
  );
  const hottest = largest(byName(withRates), ROWS.hot, ([, [reads, writes]]) => reads + writes);
  return hottest.map(([name, [reads, writes, perSecond]]) => ({
    ...partsOf(name),
    reads: Math.round(reads),
    writes: Math.round(writes),
    per_second: Math.round(perSecond * 100) / 100,
  }));
}

/** They add up to `misses`. */
function causesOf(outcomes: readonly number[], misses: number, isSample: boolean): InsightsReport['miss_causes'] {
  const explained = outcomes.slice(0, CAUSES).reduce((sum, count) => sum + count, 0);
  const factor = Math.min(isSample ? CAUSE_STRETCH_MAX : 1, misses / Math.max(1, explained));
  let [exact, given] = [0, 0];
  const take = (cause: number): number => {
    exact += outcomes[cause] * factor;
    const count = Math.min(misses, Math.round(exact)) - given;
    given += count;
    return count;
  };
  return {
    never_stored: take(Cause.neverStored),
    expired: take(Cause.expired),
    evicted: take(Cause.evicted),
    purged: take(Cause.purged),
    deleted: take(Cause.deleted),
    unknown: misses - given,
  };
}

function hasCurve(replies: readonly MemberReply[], { hits, misses }: Figures): boolean {
  const level = Math.max(...replies.map((reply) => reply.level));
  if (level === 0) return hits + misses > 0;
  const keys = replies.reduce((sum, reply) => sum + reply.sampledKeys, 0);
  return keys >= CURVE_SAMPLE_MIN.keys && (hits + misses) / 2 ** level >= CURVE_SAMPLE_MIN.reads;
}

/** The measured hit rate, and at other sizes what the miniatures gain or lose against that of the real size. */
function curveOf(outcomes: readonly number[], { hits, misses }: Figures, memoryBytes: number): InsightsReport['curve'] {
  const gains = outcomes.slice(CAUSES);
  return SCALES.map((scale, at) => {
    // Noise must not show more memory as a loss.
    const gain =
      at > REAL_SCALE ? Math.max(...gains.slice(REAL_SCALE, at + 1)) : Math.min(...gains.slice(at, REAL_SCALE + 1));
    const hitRate = Math.min(1, Math.max(0, (hits + gain) / (hits + misses)));
    return { scale, memory_bytes: Math.round(memoryBytes * scale), hit_rate: share(hitRate) };
  });
}

function tenantsOf({ replies, store, partitionCount }: Gathered): TenantFigures[] {
  const copies = Math.max(1, replies.reduce((sum, reply) => sum + reply.partitionsOwned, 0) / partitionCount);
  const rows = [...byName(replies.flatMap((reply) => reply.tenants))].map(([tenant, row]) => {
    const { bytes: _, ...figures } = figuresOf(row.map((count, at) => (at < Figure.hits ? count / copies : count)));
    return { tenant, ...figures, quota_bytes: store.tenants.get(tenant)?.maxBytes ?? null };
  });
  return rows.sort((a, b) => b.memory_bytes - a.memory_bytes);
}

export function merge(gathered: Gathered): InsightsReport {
  const { query, replies, store } = gathered;
  const all = <Item>(of: (reply: MemberReply) => Item): Item[] => replies.map(of);
  const totalRow = sumOf(replies, FIGURES, (reply) => reply.total);
  const total = figuresOf(totalRow);
  const groups = byName(all((reply) => reply.groups).flat());
  const rows = leadingRows(groups, ROWS.bySize, ROWS.byTraffic);
  const listed = sumOf(rows, FIGURES, ([, row]) => row);
  const outcomes = sumOf(replies, OUTCOMES, (reply) => reply.outcomes);
  const estimated = new Set<Estimate>(all((reply) => reply.estimated).flat()).add('curve');
  if (query.withTenants) estimated.add('tenants');
  const big = largest(all((reply) => reply.big).flat(), BIG_KEYS, ([, bytes]) => bytes);
  return {
    tenant: query.tenant,
    prefix: query.prefix,
    total,
    hot: hotKeysOf(replies),
    big: big.map(([name, bytes]) => ({ ...partsOf(name), bytes })),
    prefixes: rows.map(([name, row]) => ({ prefix: partsOf(name).key, db: partsOf(name).db, ...figuresOf(row) })),
    other_prefixes: rows.length < groups.size ? figuresOf(totalRow.map((count, at) => count - listed[at])) : null,
    miss_causes: causesOf(outcomes, total.misses, estimated.has('miss_causes')),
    curve: hasCurve(replies, total)
      ? curveOf(outcomes, total, store.tenants.get(query.tenant)?.maxBytes ?? store.maxBytes)
      : [],
    ...(query.withTenants && { tenants: tenantsOf(gathered) }),
    window_seconds: Math.ceil(Math.max(...all((reply) => reply.windowMs)) / 1000),
    hot_window_seconds: Math.ceil(Math.max(...all((reply) => reply.hotWindowMs)) / 1000),
    estimated: [...estimated].sort(),
    node: gathered.node,
    partial_nodes: gathered.partialNodes.toSorted(),
  };
}
