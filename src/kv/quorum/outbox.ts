import type { IdList } from '../../base/id-list.js';
import type { Runtime } from '../../base/runtime.js';
import type { Fence } from '../../cluster/fence.js';
import type { CallOptions, Network } from '../../cluster/network.js';
import type { Motion } from '../atomic/messages.js';
import { asBatchReply, type SingleCall, type SingleReply } from '../atomic/single-calls.js';
import { BATCH_BYTES_MAX, BATCH_ITEMS_MAX, DEADLINE_MS, HEDGE_MS, INLINE_VALUE_BYTES, REQUEST_MS } from '../limits.js';
import type { Marks } from '../purge/marks.js';
import type { Indexes } from '../types.js';
import { type Batch, type BatchReply, CHANGE_FIELDS, WANT_LARGE_VALUE } from './messages.js';
import { PACKED_FROM_PROTOCOL, type PackedReply, packBatch, unpackReply } from './packing.js';

/** How long reads prefer other owners, and a refused round does not wait for this one, after it was slow. */
const SHUN_MS = 1000;
/** News of a hit is in no hurry, and mostly finds another message to go with. */
const HIT_DELAY_MS = 20;
const SMALL_CALL = { timeoutMs: DEADLINE_MS };
const LARGE_READ = { timeoutMs: REQUEST_MS, bulk: true };
/** A later reply could acknowledge nothing, and waiting for it would leave no time to try again. */
const LARGE_WRITE = { timeoutMs: DEADLINE_MS, bulk: true };

/** An attempt that has asked the owner at `place` in its route. */
export interface Asker {
  /** Its items are those of the reply's answers, outcomes or votes, from `first` on. */
  onReply(place: number, reply: NonNullable<BatchReply>, first: number, nowMs: number): void;
  /** Only for a read. The reply may still come. */
  onSlow?(place: number): void;
  onFailure(place: number): void;
}

interface Question {
  asker: Asker;
  place: number;
  first: number;
}

class OpenBatch {
  readonly reads: Batch['reads'] = [];
  readonly changes: Batch['changes'] = [];
  readonly hits: Batch['hits'] = [];
  readonly motions: Motion[] = [];
  readonly questions: Question[] = [];
  isDue = false;
  items = 0;
  bytes = 0;
}

export interface OutboxOptions {
  runtime: Runtime;
  network: Network;
  address: string;
  fence: Fence;
  origin: string;
  isGrantor: boolean;
  marks: Marks;
  /** The replica did not serve a message, so the two nodes should compare views. */
  turnedAway(): void;
}

/** Gathers what one turn has for one replica into one message, and hands out the reply. */
export class Outbox {
  slowUntilMs = 0;
  private open: OpenBatch | undefined;

  constructor(private readonly options: OutboxOptions) {}

  /** `valueBytes` is what the answers are known to bring. */
  read(ids: IdList, indexes: Indexes, flags: number, valueBytes: number, asker: Asker, place: number): void {
    const isLarge = (flags & WANT_LARGE_VALUE) !== 0;
    const batch = isLarge ? new OpenBatch() : this.batchFor(indexes.length, valueBytes);
    batch.questions.push({ asker, place, first: batch.reads.length / 2 });
    for (const index of indexes) {
      batch.reads.push(ids.id(index), flags);
      batch.bytes += ids.idLength(index);
    }
    if (isLarge) this.send(batch, LARGE_READ);
  }

  /** `changes` are laid out as in a batch, and hold `bytes` in all. */
  write(changes: readonly unknown[], bytes: number, asker: Asker, place: number): void {
    const count = changes.length / CHANGE_FIELDS;
    const isLarge = count === 1 && bytes > INLINE_VALUE_BYTES;
    const batch = isLarge ? new OpenBatch() : this.batchFor(count, bytes);
    batch.questions.push({ asker, place, first: batch.changes.length / CHANGE_FIELDS });
    for (const field of changes) batch.changes.push(field);
    if (isLarge) this.send(batch, LARGE_WRITE);
  }

  motion(motion: Motion, asker: Asker, place: number): void {
    const { network, address, fence, isGrantor, marks } = this.options;
    const valueBytes = 'value' in motion ? (motion.value?.length ?? 0) : 0;
    const isLarge = valueBytes > INLINE_VALUE_BYTES;
    if (!isLarge && (this.open?.motions.length || network.protocolOf(address) >= PACKED_FROM_PROTOCOL)) {
      const metaBytes = 'meta' in motion ? (motion.meta?.length ?? 0) : 0;
      const batch = this.batchFor(1, motion.id.length + valueBytes + metaBytes);
      batch.questions.push({ asker, place, first: batch.motions.push(motion) - 1 });
      return;
    }
    const call: SingleCall = { ...motion, fence, isGrantor, heardUpTo: marks.heardFrom(fence.incarnation) };
    const reply = network.call<SingleReply>(address, `round.${motion.kind}`, call, isLarge ? LARGE_WRITE : SMALL_CALL);
    this.await(reply.then(asBatchReply), [{ asker, place, first: 0 }], 0);
  }

  hit(id: string, version: number): void {
    this.batchFor(1, id.length, false).hits.push(id, version);
  }

  shun(): void {
    this.slowUntilMs = this.options.runtime.nowMs() + SHUN_MS;
  }

  private batchFor(items: number, bytes: number, isDue = true): OpenBatch {
    const { open } = this;
    const { runtime } = this.options;
    if (open && (open.items + items > BATCH_ITEMS_MAX || open.bytes + bytes > BATCH_BYTES_MAX)) this.flush();
    if (!this.open && !isDue) runtime.after(HIT_DELAY_MS, this.flush);
    this.open ??= new OpenBatch();
    if (isDue && !this.open.isDue) runtime.soon(this.flush);
    this.open.isDue ||= isDue;
    this.open.items += items;
    this.open.bytes += bytes;
    return this.open;
  }

  private readonly flush = (): void => {
    const batch = this.open;
    this.open = undefined;
    if (batch) this.send(batch, SMALL_CALL);
  };

  private send({ reads, changes, hits, motions, questions }: OpenBatch, call: CallOptions): void {
    const { network, address, fence, origin, isGrantor, marks } = this.options;
    const message: Batch = {
      fence,
      origin,
      isGrantor,
      heardUpTo: marks.heardFrom(fence.incarnation),
      reads,
      changes,
      hits,
      motions,
    };
    const isPacked = !call.bulk && network.protocolOf(address) >= PACKED_FROM_PROTOCOL;
    const request = isPacked ? packBatch(message) : message;
    const reply = network.call<BatchReply | PackedReply>(address, 'values', request, call);
    this.await(reply, questions, reads.length === 0 ? 0 : call.bulk ? 4 * HEDGE_MS : HEDGE_MS);
  }

  /** Apart from `send`, so that a peer which is slow to reply keeps none of the values alive. */
  private await(call: Promise<BatchReply | PackedReply>, questions: Question[], hedgeMs: number): void {
    const { runtime, fence, marks } = this.options;
    const cancelHedge = hedgeMs > 0 ? runtime.after(hedgeMs, () => this.onSlow(questions)) : undefined;
    const ended = (result: BatchReply | PackedReply): void => {
      cancelHedge?.();
      const reply = result instanceof Uint8Array ? unpackReply(result) : result;
      if (!reply?.leased) this.options.turnedAway();
      // The marks come first, because the answers are judged by them.
      marks.hear(fence.incarnation, reply?.news ?? null);
      const nowMs = runtime.nowMs();
      for (const { asker, place, first } of questions) {
        if (reply) asker.onReply(place, reply, first, nowMs);
        else asker.onFailure(place);
      }
    };
    call.then(ended, () => ended(null));
  }

  private onSlow(questions: Question[]): void {
    this.shun();
    for (const { asker, place } of questions) asker.onSlow?.(place);
  }
}
