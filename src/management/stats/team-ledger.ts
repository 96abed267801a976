import type { BuildUsage, TeamStats } from '../../artifacts/usage.js';
import type { Membership } from '../../cluster/membership.js';
import { SharedTable, type TableHost } from '../../cluster/shared-table.js';
import { pingIntervalMs, TICK_MS } from '../../cluster/timing.js';
import type { NodeStats } from './types.js';

/** A row is one team's use of one tool through one run of a node. */
const ROWS_MAX = 4000;
const FIGURES = ['hits', 'misses', 'savedMs', 'localHits', 'localSavedMs'] as const;

const nameOf = ({ tool, team }: TeamStats): string => `${tool}\0${team}`;

/** Leaves each node's counts for teams with the others, so that they still count once it has gone. */
export class TeamLedger {
  private readonly table: SharedTable<TeamStats & { run: string }>;
  private sendAtMs = 0;

  constructor(
    private readonly host: TableHost,
    membership: Membership,
    private readonly usage: BuildUsage,
  ) {
    this.table = new SharedTable(host, {
      name: 'teams',
      rowsMax: ROWS_MAX,
      idOf: (row) => `${row.run}\0${row.tenant}\0${nameOf(row)}`,
      groupings: [({ tenant }) => tenant],
    });
    membership.watch(() => {
      const nowMs = host.runtime.nowMs();
      if (nowMs < this.sendAtMs) return;
      const peers = membership.peers();
      this.sendAtMs = nowMs + pingIntervalMs(peers.length + 1) - TICK_MS / 2;
      this.table.follow(peers.map(({ member }) => member));
      void this.send();
    });
  }

  send(): Promise<void> {
    for (const row of this.usage.takeChanged()) this.table.put({ ...row, run: this.host.run });
    return this.table.send();
  }

  /** The fresh counts of the nodes that `answered`, plus the table's rows for every other run of a node. */
  totals(tenant: string, answered: readonly NodeStats[]): TeamStats[] {
    const runs = new Set(answered.map(({ run }) => run));
    const left = this.table
      .rows()
      .flatMap(({ row: { run, ...row } }) => (row.tenant !== tenant || runs.has(run) ? [] : row));
    const totals = new Map<string, TeamStats>();
    for (const row of [...left, ...answered.flatMap(({ teams }) => teams)]) {
      const total = totals.get(nameOf(row));
      if (total) for (const figure of FIGURES) total[figure] += row[figure];
      else totals.set(nameOf(row), { ...row });
    }
    return [...totals.values()];
  }
}
