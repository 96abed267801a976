// The checker for "never stale". It is used on simulated and on real clusters alike, with one clock outside them.

export interface WriteRecord {
  key: string;
  /** Unique among writes. Undefined for a delete. */
  value: string | undefined;
  ttlMs?: number;
  tags?: readonly string[];
  startedAt: number;
  /** Infinity unless acknowledged: a write that failed may take effect at any later time. */
  ackedAt: number;
  /** The promise holds within one formation. Leave it out where there must be only one. */
  formation?: string;
}

export interface ReadRecord {
  key: string;
  /** Undefined for a miss. */
  value: string | undefined;
  startedAt: number;
  endedAt: number;
  formation?: string;
}

export interface PurgeRecord {
  prefix?: string;
  tag?: string;
  startedAt: number;
  ackedAt: number;
  formation?: string;
}

function covers({ tag, prefix = '' }: PurgeRecord, write: WriteRecord): boolean {
  return tag === undefined ? write.key.startsWith(prefix) : (write.tags ?? []).includes(tag);
}

export interface Violation {
  kind: 'stale' | 'purged' | 'expired' | 'never written';
  read: ReadRecord;
  write?: WriteRecord;
  replacedBy?: WriteRecord;
}

export class History {
  readonly writes: WriteRecord[] = [];
  readonly reads: ReadRecord[] = [];
  /** Only those that were acknowledged. */
  readonly purges: PurgeRecord[] = [];

  /** `ttlSlack` allows for node clocks that run slower than the checker's. */
  violations(ttlSlack = 1): Violation[] {
    const byValue = new Map(this.writes.map((write) => [write.value, write]));
    const replacements = this.firstReplacements();
    const purgedAt = this.firstPurges();
    const found: Violation[] = [];
    for (const read of this.reads) {
      if (read.value === undefined) continue;
      const write = byValue.get(read.value);
      if (!write || write.key !== read.key || write.startedAt > read.endedAt) {
        found.push({ kind: 'never written', read });
      } else if (write.ackedAt < Infinity && write.formation !== read.formation) {
        found.push({ kind: 'never written', read, write });
      } else if ((replacements.get(write)?.ackedAt ?? Infinity) < read.startedAt) {
        found.push({ kind: 'stale', read, write, replacedBy: replacements.get(write) });
      } else if (purgedAt(write) < read.startedAt) {
        found.push({ kind: 'purged', read, write });
      } else if (write.ttlMs && write.ackedAt + write.ttlMs * ttlSlack < read.startedAt) {
        found.push({ kind: 'expired', read, write });
      }
    }
    return found;
  }

  /** For a write, when the first purge was acknowledged that covers it and began after it had ended. */
  private firstPurges(): (write: WriteRecord) => number {
    // A long run repeats few tags and prefixes, so most purges need no look.
    const byTarget = new Map<string, PurgeRecord[]>();
    for (const purge of this.purges) {
      const target = JSON.stringify([purge.formation, purge.tag, purge.prefix]);
      if (!byTarget.get(target)?.push(purge)) byTarget.set(target, [purge]);
    }
    const groups = [...byTarget.values()];
    const known = new Map<WriteRecord, number>();
    const find = (write: WriteRecord): number =>
      groups
        .filter(([purge]) => purge.formation === write.formation && covers(purge, write))
        .flatMap((group) => group.filter((purge) => purge.startedAt > write.ackedAt))
        .reduce((first, purge) => Math.min(first, purge.ackedAt), Infinity);
    return (write) => {
      if (!known.has(write)) known.set(write, find(write));
      return known.get(write) as number;
    };
  }

  /** For each acknowledged write, the first to be acknowledged among those that began after it had ended. */
  private firstReplacements(): Map<WriteRecord, WriteRecord | undefined> {
    const groups = new Map<string, WriteRecord[]>();
    for (const write of this.writes) {
      if (write.ackedAt === Infinity) continue;
      const name = `${write.formation} ${write.key}`;
      if (!groups.has(name)) groups.set(name, []);
      groups.get(name)?.push(write);
    }
    const replacements = new Map<WriteRecord, WriteRecord | undefined>();
    for (const group of groups.values()) {
      const byStart = group.toSorted((a, b) => a.startedAt - b.startedAt);
      let first: WriteRecord | undefined;
      for (const write of group.toSorted((a, b) => b.ackedAt - a.ackedAt)) {
        while (byStart.length > 0 && byStart[byStart.length - 1].startedAt > write.ackedAt) {
          const later = byStart.pop() as WriteRecord;
          if (!first || later.ackedAt < first.ackedAt) first = later;
        }
        replacements.set(write, first);
      }
    }
    return replacements;
  }
}
