// A change waits in several queues: that of the node which took it, and those of the artifact's owners, or for a
// deletion of all members. Only the leader, the first owner that answers, writes to the bucket and then tells the
// others. Until then they keep reminding whoever leads, so the change outlives a leader's death or restart.

import { type LimitedLog, limitLog } from '../../../base/log.js';
import { ignore, within } from '../../../base/runtime.js';
import { CallError } from '../../../cluster/network.js';
import type { Member } from '../../../cluster/types.js';
import type { Breaker } from '../../tiers/bucket/breaker.js';
import type { Change } from '../../tiers/bucket/journal.js';
import { changeIdOf } from '../../tiers/bucket/queue.js';
import { isConflict, isLagging } from '../../tiers/bucket/s3-client.js';
import { BucketError, isPassing } from '../../tiers/bucket/s3-http.js';
import { idOf } from '../../types.js';
import { SLOW_MS } from '../peers.js';
import type { BucketContext } from './context.js';
import { writeChange } from './writer.js';

const WRITES_MAX = 4;
const TICK_MS = 1000;
const REMIND_MS = 5000;
const PASSING_FAILURES_MAX = 2;
/** About two minutes, for a store's listing to catch up with its objects. */
const LAGGING_TRIES_MAX = 8;
const RETRY_MS_MAX = 30_000;
/** About two minutes, for the nodes that hold an artifact to come back. */
const ABSENCES_MAX = 8;
const BATCH_CHANGES_MAX = 256;
const FULL_WARNINGS = { lines: 1, perMs: 60_000 };

interface Retries {
  dueMs: number;
  tries: number;
  /** Tries at which no node that answered had the artifact. */
  absences: number;
}

export class Outbox {
  private readonly retries = new WeakMap<Change, Retries>();
  /** The changes that this node is to write now. */
  private readonly ready = new Set<Change>();
  private readonly writingIds = new Set<string>();
  /** Set by a failed write and cleared by the next tick, so that a failing bucket gets one write a tick. */
  private isPaused = false;
  /** The bucket answers, but refuses writes. */
  private isRefused = false;
  private readonly breaker: Breaker;
  private readonly warnFull: LimitedLog;
  private isClosed = false;
  private cancelTick = ignore;

  constructor(private readonly context: BucketContext) {
    const { objects, peers, queue, runtime, log } = context;
    this.breaker = objects.breaker;
    this.warnFull = limitLog(log, 'warn', runtime, FULL_WARNINGS);
    peers.handle('bucket.queue', (changes) => changes.map((change) => this.accept(change)));
    peers.handle('bucket.done', (change) => {
      queue.finish(change);
      return null;
    });
    this.cancelTick = runtime.after(TICK_MS, () => this.tick());
  }

  /** False if no queue had room. Never rejects. */
  async submit(change: Change): Promise<boolean> {
    const { peers, runtime, counters } = this.context;
    let isQueued = this.accept(change);
    const others = change.type === 'put' ? peers.otherOwners(idOf(change)) : peers.reachableBesides();
    const tell = async (member: Member): Promise<void> => {
      const [isTaken] = await peers.callOnce(member, 'bucket.queue', [change]).catch(() => []);
      isQueued ||= isTaken === true;
    };
    if (others.length > 0) await within(runtime, SLOW_MS, Promise.all(others.map(tell)));
    if (isQueued) return true;
    counters.dropped++;
    this.warnFull({ dropped: counters.dropped }, "the bucket's queue is full, so new artifacts are not uploaded");
    return false;
  }

  /** Whether this node has writes under way that can be expected to end well. */
  get isBusy(): boolean {
    return this.writingIds.size > 0 && this.breaker.isAvailable && !this.isRefused;
  }

  close(): void {
    this.isClosed = true;
    this.cancelTick();
  }

  private accept(change: Change): boolean {
    const { queue, runtime } = this.context;
    const id = changeIdOf(change);
    const replaced = queue.get(id);
    if (!queue.add(change)) return false;
    if (queue.get(id) !== change) return true;
    // Or else `ready` would grow with every overwrite, for as long as the bucket is slow.
    if (replaced) this.ready.delete(replaced);
    this.retriesOf(change).dueMs = runtime.nowMs() + REMIND_MS;
    if (this.otherLeaderOf(change) === undefined) this.makeReady(change);
    return true;
  }

  private tick(): void {
    const { peers, queue, runtime } = this.context;
    this.cancelTick = runtime.after(TICK_MS, () => this.tick());
    this.isPaused = false;
    const nowMs = runtime.nowMs();
    const reminders = new Map<string, { leader: Member; changes: Change[] }>();
    for (const change of queue.values()) {
      const retries = this.retriesOf(change);
      if (retries.dueMs > nowMs || this.ready.has(change)) continue;
      const leader = this.otherLeaderOf(change);
      if (leader === undefined) {
        if (this.breaker.isAvailable) this.ready.add(change);
        continue;
      }
      const reminder = reminders.get(leader.id) ?? { leader, changes: [] };
      reminders.set(leader.id, reminder);
      if (reminder.changes.length === BATCH_CHANGES_MAX) continue;
      reminder.changes.push(change);
      retries.dueMs = nowMs + Math.max(REMIND_MS, (queue.size / BATCH_CHANGES_MAX) * TICK_MS);
    }
    for (const { leader, changes } of reminders.values()) {
      peers.callOnce(leader, 'bucket.queue', changes).catch((error) => {
        // The leader has no bucket yet, as happens while the setting is rolled out, so this node writes.
        if (error instanceof CallError && error.reason === 'failed')
          for (const change of changes) this.makeReady(change);
      });
    }
    this.pump();
  }

  private makeReady(change: Change): void {
    this.retriesOf(change).dueMs = 0;
    if (!this.breaker.isAvailable || this.isRefused) return;
    this.ready.add(change);
    this.pump();
  }

  private pump(): void {
    const { queue } = this.context;
    for (const change of this.ready) {
      if (this.isClosed || this.isPaused || !this.breaker.isAvailable) return;
      if (this.writingIds.size >= (this.isRefused ? 1 : WRITES_MAX)) return;
      const id = changeIdOf(change);
      if (queue.get(id) !== change) this.ready.delete(change);
      else if (!this.writingIds.has(id)) void this.write(id, change);
    }
  }

  private async write(id: string, change: Change): Promise<void> {
    const { peers, queue, counters, runtime, log } = this.context;
    const retries = this.retriesOf(change);
    const countWrites = (): number => counters.uploads + counters.deletions + counters.purges;
    const writesBefore = countWrites();
    this.ready.delete(change);
    this.writingIds.add(id);
    retries.dueMs = Infinity;
    try {
      const isDone = await writeChange(this.context, change);
      if (this.isRefused && countWrites() > writesBefore) {
        this.isRefused = false;
        log.info({}, 'the bucket takes writes again');
      }
      if (isDone || ++retries.absences >= ABSENCES_MAX) {
        if (!isDone) counters.dropped++;
        queue.finish(change);
        for (const member of peers.reachableBesides()) peers.callOnce(member, 'bucket.done', change).catch(ignore);
      }
    } catch (error) {
      this.noteFailure(error, retries.tries);
    }
    retries.dueMs = runtime.nowMs() + Math.min(RETRY_MS_MAX, TICK_MS * 2 ** retries.tries++);
    this.writingIds.delete(id);
    this.pump();
  }

  private noteFailure(error: unknown, earlierTries: number): void {
    const { counters, log } = this.context;
    if (this.isClosed || isConflict(error)) return;
    // The purge's mark is written and hides the objects, so only their removal waits.
    if (isLagging(error) && earlierTries < LAGGING_TRIES_MAX) return;
    counters.writeErrors++;
    if (!(error instanceof BucketError)) {
      log.debug({ err: error }, 'an upload to the bucket lost its source, and is tried again');
      return;
    }
    this.isPaused = true;
    // An outage gets its one line from the breaker, and a passing failure gets none.
    if (!this.breaker.isAvailable || this.isRefused) return;
    if (isPassing(error) && earlierTries < PASSING_FAILURES_MAX) {
      this.breaker.check();
      return;
    }
    this.isRefused = true;
    log.warn({}, `the bucket refuses writes: ${error.message}. Builds go on, and its uploads wait`);
  }

  private retriesOf(change: Change): Retries {
    const retries = this.retries.get(change) ?? { dueMs: 0, tries: 0, absences: 0 };
    this.retries.set(change, retries);
    return retries;
  }

  /** Undefined if this node is the one to write. */
  private otherLeaderOf(change: Change): Member | undefined {
    const { peers } = this.context;
    const [first] = peers.reachableOwners(idOf(change));
    return first && !peers.isSelf(first) ? first : undefined;
  }
}
