// A change waits in several queues: that of the node which took it, and those of the artifact's owners, or for a
// deletion of all members. Only the first owner that answers writes to the bucket, and then tells the others. Until
// then they remind whoever is first, so the change outlives that owner's death, restart or replacement.

import { artifactId, partitionOf } from '../../../base/ids.js';
import { type LimitedLog, type Log, limitLog } from '../../../base/log.js';
import type { Runtime } from '../../../base/runtime.js';
import { ignore, within } from '../../../base/runtime.js';
import { CallError, type Network } from '../../../cluster/network.js';
import type { Member, Topology } from '../../../cluster/types.js';
import type { Breaker } from './breaker.js';
import { type Change, type ChangeQueue, changeIdOf } from './queue.js';
import { isConflict } from './s3-client.js';
import { BucketError, isPassing } from './s3-http.js';
import type { BucketCounters } from './stats.js';
import type { BucketWriter } from './writer.js';

const WRITES_MAX = 4;
const TICK_MS = 1000;
const REMIND_MS = 5000;
const PASSING_FAILURES_MAX = 2;
const RETRY_MS_MAX = 30_000;
/** About two minutes, for the nodes that hold an artifact to come back. */
const ABSENCES_MAX = 8;
/** A client does not wait longer for a slow peer to queue its change. */
const SLOW_MS = 200;
const CALL_TIMEOUT_MS = 3000;
const BATCH_CHANGES_MAX = 256;
const FULL_WARNINGS = { lines: 1, perMs: 60_000 };

export interface OutboxOptions {
  queue: ChangeQueue;
  writer: BucketWriter;
  breaker: Breaker;
  counters: BucketCounters;
  topology: Topology;
  partitionCount: number;
  network: Network;
  runtime: Runtime;
  log: Log;
}

interface Progress {
  dueMs: number;
  tries: number;
  absences: number;
}

export class Outbox {
  private readonly progress = new WeakMap<Change, Progress>();
  /** The changes that this node is to write now. */
  private readonly ready = new Set<Change>();
  private readonly writingIds = new Set<string>();
  /** Lets one write a tick through to a bucket that refuses them. */
  private isPaused = false;
  private isRefused = false;
  private readonly warnFull: LimitedLog;
  private isClosed = false;
  private cancelTick = ignore;

  constructor(private readonly options: OutboxOptions) {
    this.warnFull = limitLog(options.log, 'warn', options.runtime, FULL_WARNINGS);
    options.network.handle('bucket.queue', (changes: Change[]) => changes.map((change) => this.accept(change)));
    options.network.handle('bucket.done', (change: Change) => {
      options.queue.finish(change);
      return null;
    });
    this.cancelTick = options.runtime.after(TICK_MS, () => this.tick());
  }

  /** False if no queue had room. Never rejects. */
  async submit(change: Change): Promise<boolean> {
    const { runtime, counters } = this.options;
    let isQueued = this.accept(change);
    const others = this.withoutSelf(change.type === 'put' ? this.ownersOf(change) : this.members());
    const tell = async (member: Member): Promise<void> => {
      const [isTaken] = await this.call<boolean[]>(member, 'queue', [change]).catch(() => []);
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
    return this.writingIds.size > 0 && this.options.breaker.isAvailable && !this.isRefused;
  }

  close(): void {
    this.isClosed = true;
    this.cancelTick();
  }

  private accept(change: Change): boolean {
    const { queue, runtime } = this.options;
    if (!queue.add(change)) return false;
    if (queue.get(changeIdOf(change)) !== change) return true;
    this.progressOf(change).dueMs = runtime.nowMs() + REMIND_MS;
    if (this.otherLeaderOf(change) === undefined) this.makeReady(change);
    return true;
  }

  private tick(): void {
    const { queue, runtime, breaker } = this.options;
    this.cancelTick = runtime.after(TICK_MS, () => this.tick());
    this.isPaused = false;
    const nowMs = runtime.nowMs();
    const reminders = new Map<string, { leader: Member; changes: Change[] }>();
    for (const change of queue.values()) {
      const progress = this.progressOf(change);
      if (progress.dueMs > nowMs || this.ready.has(change)) continue;
      const leader = this.otherLeaderOf(change);
      if (leader === undefined) {
        if (breaker.isAvailable) this.ready.add(change);
        continue;
      }
      const reminder = reminders.get(leader.id) ?? { leader, changes: [] };
      reminders.set(leader.id, reminder);
      if (reminder.changes.length === BATCH_CHANGES_MAX) continue;
      reminder.changes.push(change);
      progress.dueMs = nowMs + Math.max(REMIND_MS, (queue.size / BATCH_CHANGES_MAX) * TICK_MS);
    }
    for (const { leader, changes } of reminders.values()) {
      this.call(leader, 'queue', changes).catch((error) => {
        // That node has no bucket yet, as happens while the setting is rolled out.
        if (error instanceof CallError && error.reason === 'failed')
          for (const change of changes) this.makeReady(change);
      });
    }
    this.pump();
  }

  private makeReady(change: Change): void {
    this.progressOf(change).dueMs = 0;
    if (!this.options.breaker.isAvailable || this.isRefused) return;
    this.ready.add(change);
    this.pump();
  }

  private pump(): void {
    const { queue, breaker } = this.options;
    for (const change of this.ready) {
      if (this.isClosed || this.isPaused || !breaker.isAvailable) return;
      if (this.writingIds.size >= (this.isRefused ? 1 : WRITES_MAX)) return;
      const id = changeIdOf(change);
      if (queue.get(id) !== change) this.ready.delete(change);
      else if (!this.writingIds.has(id)) void this.write(id, change);
    }
  }

  private async write(id: string, change: Change): Promise<void> {
    const { writer, queue, counters, runtime, log } = this.options;
    const progress = this.progressOf(change);
    const countWrites = (): number => counters.uploads + counters.deletions + counters.purges;
    const writesBefore = countWrites();
    this.ready.delete(change);
    this.writingIds.add(id);
    progress.dueMs = Infinity;
    try {
      const isDone = await writer.apply(change);
      if (this.isRefused && countWrites() > writesBefore) {
        this.isRefused = false;
        log.info({}, 'the bucket takes writes again');
      }
      if (isDone || ++progress.absences >= ABSENCES_MAX) {
        if (!isDone) counters.dropped++;
        queue.finish(change);
        for (const member of this.withoutSelf(this.members())) this.call(member, 'done', change).catch(ignore);
      }
    } catch (error) {
      this.noteFailure(error, progress.tries);
    }
    progress.dueMs = runtime.nowMs() + Math.min(RETRY_MS_MAX, TICK_MS * 2 ** progress.tries++);
    this.writingIds.delete(id);
    this.pump();
  }

  private noteFailure(error: unknown, earlierTries: number): void {
    const { counters, breaker, log } = this.options;
    if (this.isClosed || isConflict(error)) return;
    counters.writeErrors++;
    if (!(error instanceof BucketError)) {
      log.debug({ err: error }, 'an upload to the bucket lost its source, and is tried again');
      return;
    }
    this.isPaused = true;
    // An outage gets its one line from the breaker, and a passing failure gets none.
    if (!breaker.isAvailable || this.isRefused) return;
    if (isPassing(error) && earlierTries < PASSING_FAILURES_MAX) {
      breaker.check();
      return;
    }
    this.isRefused = true;
    log.warn({}, `the bucket refuses writes: ${error.message}. Builds go on, and its uploads wait`);
  }

  private progressOf(change: Change): Progress {
    const progress = this.progress.get(change) ?? { dueMs: 0, tries: 0, absences: 0 };
    this.progress.set(change, progress);
    return progress;
  }

  /** Undefined if this node is the one to write. */
  private otherLeaderOf(change: Change): Member | undefined {
    return this.withoutSelf(this.ownersOf(change).slice(0, 1))[0];
  }

  private ownersOf({ tenant, kind, team, key }: Change): Member[] {
    const { topology, partitionCount } = this.options;
    const { members } = topology.route(partitionOf(artifactId(tenant, kind, team, key), partitionCount));
    return members.filter((member) => topology.isReachable(member));
  }

  private members(): Member[] {
    const { topology } = this.options;
    return topology.members().filter((member) => topology.isReachable(member));
  }

  private withoutSelf(members: Member[]): Member[] {
    return members.filter(({ id }) => id !== this.options.topology.self.id);
  }

  private call<Reply>(member: Member, method: 'queue' | 'done', request: unknown): Promise<Reply> {
    return this.options.network.call(member.address, `bucket.${method}`, request, { timeoutMs: CALL_TIMEOUT_MS });
  }
}
