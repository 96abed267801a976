import { UnavailableError } from '../../base/errors.js';
import type { IdList } from '../../base/id-list.js';
import type { Placement, RankedRoute } from '../../cluster/placement.js';
import type { Consistency, Hit, Indexes, Miss, ReadMode, ReadSink, TenantTraffic } from '../types.js';
import type { Context, Group, Request } from './attempt.js';
import { COUNT_USE, WANT_VALUE } from './messages.js';
import { ReadAttempt, type Reading } from './read-attempt.js';

const FLAGS: Record<ReadMode, number> = {
  get: WANT_VALUE | COUNT_USE,
  again: WANT_VALUE | COUNT_USE,
  peek: WANT_VALUE,
  head: 0,
  copy: WANT_VALUE,
  check: 0,
};

/** One call of `readMany`. It passes each key's result to the sink, and counts it. */
export class Read implements Request, Reading {
  readonly flags: number;
  readonly isRepair: boolean;

  constructor(
    readonly node: Context,
    readonly ids: IdList,
    private readonly mode: ReadMode,
    readonly consistency: Consistency,
    readonly startedAtMs: number,
    readonly sink: ReadSink,
    private keysLeft: number,
    private readonly traffic: TenantTraffic | undefined,
  ) {
    this.flags = FLAGS[mode];
    this.isRepair = mode === 'copy' || mode === 'check';
  }

  bytesOf(index: number): number {
    return this.ids.idLength(index);
  }

  attempt(group: Group, placement: Placement, route: RankedRoute, reachable: number, nowMs: number): void {
    new ReadAttempt(this, group, placement, route, reachable, nowMs).start();
  }

  hit(index: number, hit: Hit, isLocal: boolean): void {
    this.count('hits', isLocal);
    this.traffic?.read(this.ids, index, true);
    this.sink.hit(index, hit);
    this.settled();
  }

  miss(index: number, isLocal: boolean, learned?: Miss): void {
    this.count('misses', isLocal);
    this.traffic?.read(this.ids, index, false);
    this.sink.miss(index, learned);
    this.settled();
  }

  fail(indexes: Indexes, error: Error): void {
    if (!this.isRepair && error instanceof UnavailableError) this.node.quorumFailures.reads += indexes.length;
    for (const index of indexes) {
      this.sink.fail(index, error);
      this.settled();
    }
  }

  private count(result: 'hits' | 'misses', isLocal: boolean): void {
    const { lookups, reads } = this.node;
    if (this.mode !== 'get') return;
    if (result === 'hits') lookups.hits++;
    else lookups.misses++;
    if (isLocal) reads.local++;
    else reads.quorum++;
  }

  private settled(): void {
    if (--this.keysLeft === 0) this.sink.done();
  }
}
