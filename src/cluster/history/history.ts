import { UnavailableError } from '../../base/errors.js';
import type { Membership } from '../membership.js';
import { SharedTable, type TableHost } from '../shared-table.js';
import { TICK_MS } from '../timing.js';
import type { Fact } from './facts.js';
import { type Change, timelineOf } from './timeline.js';
import type { PurgeChange, PurgeTarget } from './types.js';
import { Watcher } from './watcher.js';

/** Two tables, so that no number of purges can push out a crash. */
export const HISTORY_ROWS_MAX = { members: 500, purges: 1000 };
const TEXT_CHARACTERS_MAX = 256;

export interface PurgeCaller {
  /** The id of the caller's credentials. */
  id: string;
  tenant: string;
}

/** Where every kind of purge is written down. */
export interface PurgeLog {
  /** Ends as `work` does. A purge that is refused leaves no record. */
  recordPurge<Result>(caller: PurgeCaller, target: PurgeTarget, work: Promise<Result>): Promise<Result>;
}

export interface PurgeRecord {
  id: string;
  atMs: number;
  node: string;
  tenant: string;
  by: string;
  target: PurgeTarget;
  outcome: PurgeChange['outcome'];
}

/** A copy, since a slice of a request would keep all of the request in memory. */
function clip(text: string): string {
  const start = Buffer.from(text.slice(0, TEXT_CHARACTERS_MAX)).toString();
  return text.length > TEXT_CHARACTERS_MAX ? `${start}…` : start;
}

/** What has happened in the cluster. Every node holds all of it, in memory. */
export class History implements PurgeLog {
  private readonly facts: SharedTable<Fact>;
  private readonly purgeTable: SharedTable<PurgeRecord>;
  private readonly watcher: Watcher;
  private purgeCount = 0;
  private lastPurgeAtMs = -Infinity;

  constructor(
    private readonly host: TableHost,
    private readonly membership: Membership,
  ) {
    const idOf = ({ id }: { id: string }): string => id;
    this.facts = new SharedTable<Fact>(host, { name: 'history.members', rowsMax: HISTORY_ROWS_MAX.members, idOf });
    this.purgeTable = new SharedTable<PurgeRecord>(host, {
      name: 'history.purges',
      rowsMax: HISTORY_ROWS_MAX.purges,
      idOf,
      groupings: [({ tenant }) => tenant, ({ by }) => by],
    });
    this.watcher = new Watcher(host, this.facts, membership);
    membership.watch(() => {
      this.watcher.review();
      const reached = membership.peers().map(({ member }) => member);
      this.facts.follow(reached);
      this.purgeTable.follow(reached);
      void this.send();
    });
  }

  /** Oldest first. */
  changes(): Change[] {
    return timelineOf(this.facts.rows());
  }

  /** Of all tenants, oldest first. */
  purges(): { version: number; row: PurgeRecord }[] {
    return this.purgeTable.rows();
  }

  async recordPurge<Result>(caller: PurgeCaller, target: PurgeTarget, work: Promise<Result>): Promise<Result> {
    try {
      const result = await work;
      this.notePurge(caller, target, 'done');
      return result;
    } catch (error) {
      if (error instanceof UnavailableError) this.notePurge(caller, target, 'unknown');
      throw error;
    }
  }

  recordStranded(): void {
    this.watcher.noteStranded();
  }

  /** Resolves once the nodes that answer know all that this one does. */
  async send(): Promise<void> {
    await Promise.all([this.facts.send(), this.purgeTable.send()]);
  }

  private notePurge({ id, tenant }: PurgeCaller, target: PurgeTarget, outcome: PurgeRecord['outcome']): void {
    const fields = Object.entries(target).flatMap(([name, value]) =>
      value === undefined ? [] : [[name, typeof value === 'string' ? clip(value) : value]],
    );
    this.purgeTable.put({
      id: `${this.host.run} ${++this.purgeCount}`,
      atMs: Math.round(this.host.runtime.wallUs() / 1000),
      node: this.membership.self.id,
      tenant,
      by: clip(id),
      target: Object.fromEntries(fields),
      outcome,
    });
    // A lone purge goes out at once, and those that follow it closely with the next tick.
    const nowMs = this.host.runtime.nowMs();
    if (nowMs - this.lastPurgeAtMs >= TICK_MS) void this.purgeTable.send();
    this.lastPurgeAtMs = nowMs;
  }
}
