import type { Log } from '../../../base/log.js';
import type { Runtime } from '../../../base/runtime.js';
import { type Change, Journal, replayJournal } from './journal.js';

/** About 13,000 changes with keys like Turborepo's. Deletions may take as much again. */
const QUEUE_BYTES_MAX = 4 * 1024 * 1024;
const CHANGE_OVERHEAD_BYTES = 240;

/** Changes with the same id replace each other: an artifact's puts and deletions, or a team's purges. */
export function changeIdOf({ type, tenant, kind, team, key }: Omit<Change, 'version'>): string {
  return `${type === 'purge' ? 'p' : 'a'}${tenant}\0${kind}\0${team}\0${key}`;
}

const bytesOf = (id: string): number => CHANGE_OVERHEAD_BYTES + 2 * id.length;

/** The newest waiting change of each artifact, the oldest first. With a journal it outlives the process. */
export class ChangeQueue {
  private readonly changes = new Map<string, Change>();
  private bytes = 0;
  private journal: Journal | undefined;

  constructor(
    journalPath: string | undefined,
    log: Log,
    private readonly bytesMax = QUEUE_BYTES_MAX,
  ) {
    if (journalPath === undefined) return;
    replayJournal(journalPath, log, (sign, change) => (sign === '-' ? this.finish(change) : this.add(change)));
    this.journal = new Journal(journalPath, this.changes, log);
  }

  get size(): number {
    return this.changes.size;
  }

  values(): IterableIterator<Change> {
    return this.changes.values();
  }

  get(id: string): Change | undefined {
    return this.changes.get(id);
  }

  /** False if there is no room. */
  add(change: Change): boolean {
    const id = changeIdOf(change);
    const held = this.changes.get(id);
    if (held && held.version >= change.version) return true;
    if (!held) {
      if (this.bytes + bytesOf(id) > this.bytesMax * (change.type === 'put' ? 1 : 2)) return false;
      this.bytes += bytesOf(id);
    }
    this.changes.set(id, change);
    this.journal?.record('+', change);
    return true;
  }

  /** A newer change of the same artifact stays. */
  finish(change: Change): void {
    const id = changeIdOf(change);
    if ((this.changes.get(id)?.version ?? Infinity) > change.version) return;
    this.changes.delete(id);
    this.bytes -= bytesOf(id);
    this.journal?.record('-', change);
  }

  /** Makes the changes so far outlive a power cut. */
  async flush(runtime: Runtime): Promise<void> {
    await this.journal?.flush(runtime);
  }

  close(): void {
    this.journal?.close();
    this.journal = undefined;
  }
}
