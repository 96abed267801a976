import type { Runtime } from '../../base/runtime.js';
import type { Fence } from '../../cluster/fence.js';
import type { CallOptions, Network } from '../../cluster/network.js';
import { BATCH_BYTES_MAX, BATCH_ITEMS_MAX, DEADLINE_MS, HEDGE_MS, INLINE_VALUE_BYTES, REQUEST_MS } from '../limits.js';
import type { Marks } from '../purge/marks.js';
import {
  ANSWER_FIELDS,
  type Answer,
  answerAt,
  type Batch,
  type BatchReply,
  type Change,
  pushChange,
  WANT_LARGE_VALUE,
} from './messages.js';

/** How long reads prefer other owners after this one was slow. */
const SHUN_MS = 1000;
const SMALL_CALL = { timeoutMs: DEADLINE_MS };
const LARGE_READ = { timeoutMs: REQUEST_MS, bulk: true };
/** A later reply could acknowledge nothing, and waiting for it would leave no time to try again. */
const LARGE_WRITE = { timeoutMs: DEADLINE_MS, bulk: true };

/** In each of these, `place` is the owner's index in the route. */
export interface Reader {
  onAnswer(place: number, answer: Answer, leased: boolean): void;
  onSlow(place: number): void;
  onFailure(place: number): void;
}

export interface Writer {
  onOutcome(place: number, outcome: number, leased: boolean): void;
  onFailure(place: number): void;
}

class Parcel {
  readonly reads: Batch['reads'] = [];
  readonly changes: Batch['changes'] = [];
  readonly hits: Batch['hits'] = [];
  readonly readers: Reader[] = [];
  readonly readerPlaces: number[] = [];
  readonly writers: Writer[] = [];
  readonly writerPlaces: number[] = [];
  items = 0;
  bytes = 0;
}

export interface OutboxOptions {
  runtime: Runtime;
  network: Network;
  address: string;
  fence: Fence;
  origin: string;
  marks: Marks;
  /** The replica did not serve a message, so the two nodes should compare views. */
  turnedAway(): void;
}

/** Gathers what one turn has for one replica into one message, and hands out the reply. */
export class Outbox {
  slowUntilMs = 0;
  private open: Parcel | undefined;

  constructor(private readonly options: OutboxOptions) {}

  read(id: string, flags: number, reader: Reader, place: number): void {
    const isLarge = (flags & WANT_LARGE_VALUE) !== 0;
    const parcel = isLarge ? new Parcel() : this.parcelFor(id.length);
    parcel.reads.push(id, flags);
    parcel.readers.push(reader);
    parcel.readerPlaces.push(place);
    if (isLarge) this.send(parcel, LARGE_READ);
  }

  write(change: Change, writer: Writer, place: number): void {
    const valueBytes = change.value?.length ?? 0;
    const isLarge = valueBytes > INLINE_VALUE_BYTES;
    const parcel = isLarge ? new Parcel() : this.parcelFor(change.id.length + valueBytes);
    pushChange(parcel.changes, change);
    parcel.writers.push(writer);
    parcel.writerPlaces.push(place);
    if (isLarge) this.send(parcel, LARGE_WRITE);
  }

  hit(id: string, version: number): void {
    this.parcelFor(id.length).hits.push(id, version);
  }

  private parcelFor(bytes: number): Parcel {
    if (this.open && (this.open.items >= BATCH_ITEMS_MAX || this.open.bytes >= BATCH_BYTES_MAX)) this.flush();
    if (!this.open) {
      this.open = new Parcel();
      this.options.runtime.soon(() => this.flush());
    }
    this.open.items++;
    this.open.bytes += bytes;
    return this.open;
  }

  private flush(): void {
    const parcel = this.open;
    this.open = undefined;
    if (parcel) this.send(parcel, SMALL_CALL);
  }

  private send(parcel: Parcel, call: CallOptions): void {
    const { runtime, network, address, fence, origin, marks } = this.options;
    const heardUpTo = marks.heardFrom(fence.incarnation);
    const batch: Batch = { fence, origin, heardUpTo, reads: parcel.reads, changes: parcel.changes, hits: parcel.hits };
    const hedgeMs = call.bulk ? 4 * HEDGE_MS : HEDGE_MS;
    const cancelHedge = parcel.readers.length > 0 ? runtime.after(hedgeMs, () => this.onSlow(parcel)) : undefined;
    const ended = (reply: BatchReply): void => {
      cancelHedge?.();
      if (!reply?.leased) this.options.turnedAway();
      // The marks come first, because the answers are judged by them.
      marks.hear(fence.incarnation, reply?.news ?? null);
      if (reply) deliver(parcel, reply);
      else fail(parcel);
    };
    network.call<BatchReply>(address, 'values', batch, call).then(ended, () => ended(null));
  }

  private onSlow({ readers, readerPlaces }: Parcel): void {
    this.slowUntilMs = this.options.runtime.nowMs() + SHUN_MS;
    for (let index = 0; index < readers.length; index++) readers[index].onSlow(readerPlaces[index]);
  }
}

function deliver(parcel: Parcel, { leased, answers, outcomes }: NonNullable<BatchReply>): void {
  const { readers, readerPlaces, writers, writerPlaces } = parcel;
  for (let index = 0; index < writers.length; index++) {
    writers[index].onOutcome(writerPlaces[index], outcomes[index], leased);
  }
  for (let index = 0; index < readers.length; index++) {
    readers[index].onAnswer(readerPlaces[index], answerAt(answers, index * ANSWER_FIELDS), leased);
  }
}

function fail({ readers, readerPlaces, writers, writerPlaces }: Parcel): void {
  for (let index = 0; index < writers.length; index++) writers[index].onFailure(writerPlaces[index]);
  for (let index = 0; index < readers.length; index++) readers[index].onFailure(readerPlaces[index]);
}
