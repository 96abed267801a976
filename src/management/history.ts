import type { Identity } from '../auth/types.js';
import type { History, PurgeRecord } from '../cluster/history/history.js';
import type { HistoryEvent, HistoryReport } from '../cluster/history/types.js';
import { narrowerPrefix } from '../kv/rules.js';
import { mayUse } from './teams.js';

function mayRead(identity: Identity, { tenant, target }: PurgeRecord): boolean {
  if (target.what === 'copies') return true;
  if (tenant !== identity.tenant) return false;
  if (target.what === 'artifacts') return mayUse(identity, target.tool, target.team);
  if (identity.keyPrefix === undefined) return true;
  // A tag, or a prefix outside the reader's own, could reveal keys that the reader may not see.
  return target.tag === undefined && narrowerPrefix(identity.keyPrefix, target.prefix) !== undefined;
}

/** `limit` counts changes of the membership and purges separately, so that neither kind hides the other. */
export function reportHistory(history: History, identity: Identity, limit = Infinity): HistoryReport {
  const [changes, purges] = [history.changes(), history.purges().filter(({ row }) => mayRead(identity, row))];
  const timeOf = (atMs: number): string => new Date(atMs).toISOString();
  const rows: { version: number; event: HistoryEvent }[] = [];
  for (const { version, fact, change } of changes.slice(-limit)) {
    rows.push({ version, event: { at: timeOf(fact.atMs), node: fact.node, ...change } });
  }
  for (const { version, row } of purges.slice(-limit)) {
    const { atMs, node, tenant, by, target, outcome } = row;
    const who = tenant === identity.tenant && { by };
    rows.push({ version, event: { at: timeOf(atMs), node, event: 'purge', ...who, ...target, outcome } });
  }
  return {
    events: rows.sort((a, b) => a.version - b.version).map(({ event }) => event),
    truncated: Math.max(changes.length, purges.length) > limit,
  };
}
