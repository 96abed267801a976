import { History, type Violation } from '../support/history.js';

/** Longer than any request lasts, so no read that is still to be checked began earlier. */
const KEPT_MS = 60_000;
/** How long a write that failed is still allowed to take effect. */
const FAILED_WRITE_MS = 300_000;

function keepOnly<T>(items: T[], keep: (item: T) => boolean): void {
  for (const item of items.splice(0)) if (keep(item)) items.push(item);
}

/** Forgets each write that no read may return any more. A read that does return it shows as "never written". */
export class RollingHistory extends History {
  checkAndForget(now: number): Violation[] {
    const found = this.violations();
    this.reads.length = 0;

    const horizon = now - KEPT_MS;
    const lastStarts = new Map<string, number>();
    for (const write of this.writes) if (write.ackedAt < horizon) lastStarts.set(write.key, write.startedAt);
    const oldPurges = this.purges.filter(({ ackedAt }) => ackedAt < horizon);
    keepOnly(this.writes, ({ key, startedAt, ackedAt }) => {
      const endedAt = Math.min(ackedAt, startedAt + FAILED_WRITE_MS);
      if (endedAt < (lastStarts.get(key) ?? 0)) return false;
      return !oldPurges.some((purge) => endedAt < purge.startedAt && key.startsWith(purge.prefix ?? ''));
    });
    keepOnly(this.purges, ({ ackedAt }) => ackedAt >= horizon);
    return found;
  }
}
