import { InvalidError, TooLargeError } from '../../base/errors.js';
import { Failure, PassingFailure } from '../failure.js';
import { parseObject } from '../remote.js';
import type { Entry } from './format.js';
import type { Retrier } from './retrier.js';

const BATCH_ITEMS_MAX = 1000;
const BATCH_BYTES_MAX = 512 * 1024;
/** What an item takes in a batch besides its key, value and tags. */
const ITEM_BYTES = 80;

/** `place` names a record in messages, such as `line 7`. A source that cannot go on throws a `Failure`. */
export type Source = AsyncIterable<{ place: string; entry: Entry | InvalidError | TooLargeError }>;

interface Item {
  place: string;
  entry: Entry;
}

interface Result {
  stored: boolean;
  error?: string;
  code?: string;
  isTooLarge?: boolean;
}

export interface ImportOptions {
  consistency?: string | undefined;
  /** Takes every entry, whichever database it names. */
  db?: number | undefined;
  onRefused(place: string, fault: Error): void;
}

/** Stores the records of any source. One batch is under way at a time, so of two records for a key the later wins. */
export class Importer {
  readonly counts = { stored: 0, expired: 0, refused: 0 };
  /** Read, and not yet counted. */
  private pending: Item[] = [];
  /** It shrinks to what the node takes. */
  private batchBytesMax = BATCH_BYTES_MAX;

  constructor(
    private readonly retrier: Retrier,
    private readonly options: ImportOptions,
  ) {}

  /** After a failure, the first record that may not have been stored. */
  get stoppedAt(): string | undefined {
    return this.pending[0]?.place;
  }

  async run(source: Source): Promise<void> {
    let bytes = 0;
    let isSending = false;
    try {
      for await (const { place, entry } of source) {
        if (entry instanceof Error) {
          this.refuse(place, entry);
          continue;
        }
        const { db } = this.options;
        this.pending.push({ place, entry: db === undefined ? entry : { ...entry, db: db || undefined } });
        bytes += bytesOf(entry);
        if (this.pending.length < BATCH_ITEMS_MAX && bytes < this.batchBytesMax) continue;
        isSending = true;
        await this.flush();
        [bytes, isSending] = [0, false];
      }
    } finally {
      // Also after the source has failed, since its error tells the user that the records before it were read.
      if (!isSending) await this.flush();
    }
  }

  private async flush(): Promise<void> {
    while (this.pending.length > 0) await this.retrier.run(() => this.sendSome());
  }

  /** Lives are counted anew for each try, so that time spent waiting does not lengthen them. */
  private async sendSome(): Promise<void> {
    const nowMs = Date.now();
    const live = this.pending.filter(({ entry }) => entry.expiresAtMs > nowMs);
    this.counts.expired += this.pending.length - live.length;
    this.pending = live;
    if (live.length === 0) return;
    const due = live.filter(({ entry }) => entry.db === live[0].entry.db);
    let count = 1;
    for (let bytes = bytesOf(due[0].entry); count < due.length; count++) {
      bytes += bytesOf(due[count].entry);
      if (bytes > this.batchBytesMax) break;
    }
    const items = due.slice(0, count);
    const results = await (count === 1 ? this.putOne(items[0].entry, nowMs) : this.putMany(items, nowMs));
    if (results === undefined) return;
    const failed = items.filter(({ place }, index) => {
      const { stored, code, isTooLarge, error = 'no reason was given' } = results[index];
      if (stored) this.counts.stored++;
      else if (code === 'BAD_REQUEST') this.refuse(place, new (isTooLarge ? TooLargeError : InvalidError)(error));
      return !stored && code !== 'BAD_REQUEST';
    });
    const done = new Set(items);
    for (const item of failed) done.delete(item);
    this.pending = live.filter((item) => !done.has(item));
    if (failed.length > 0) throw new PassingFailure(results[items.indexOf(failed[0])].error ?? 'it was not stored');
  }

  /** Undefined if the batch was too large, and a smaller one is due. */
  private async putMany(batch: Item[], nowMs: number): Promise<Result[] | undefined> {
    const { retrier, options } = this;
    const items = batch.map(({ entry }) => ({
      key: entry.key,
      value: entry.value.toString('base64'),
      value_encoding: 'base64',
      ttl_ms: ttlMsOf(entry, nowMs),
      tags: entry.tags,
      type: entry.type,
    }));
    const call = {
      method: 'POST',
      query: { db: batch[0].entry.db?.toString(), consistency: options.consistency },
      body: Buffer.from(JSON.stringify({ items })),
      hasHash: items.some(({ type }) => type),
    };
    const answer = await retrier.send('/v1/cache/batch/put', call);
    if (answer.status === 413) {
      this.batchBytesMax = batch.reduce((bytes, { entry }) => bytes + bytesOf(entry), 0) >> 1;
      return undefined;
    }
    const { results } = retrier.remote.bodyOf<{ results: Result[] }>(answer, 'results');
    if (results?.length !== items.length) throw new Failure('the answer does not have a result for each record');
    return results;
  }

  /** A value of the largest size fits no batch. */
  private async putOne(entry: Entry, nowMs: number): Promise<Result[]> {
    const { retrier, options } = this;
    const answer = await retrier.send('/v1/cache', {
      key: entry.key,
      method: 'PUT',
      query: { ttl: `${ttlMsOf(entry, nowMs)}ms`, db: entry.db?.toString(), consistency: options.consistency },
      headers: {
        ...(entry.tags.length > 0 && { 'x-cache-tags': entry.tags.map(encodeURIComponent).join(',') }),
        ...(entry.type && { 'x-cache-type': entry.type }),
      },
      body: entry.value,
      hasHash: entry.type !== undefined,
    });
    const { error, code } = parseObject(answer.body);
    if (answer.status === 413 || (answer.status === 400 && code === 'BAD_REQUEST')) {
      const reason = typeof error === 'string' ? error : 'the value is too large';
      return [{ stored: false, code: 'BAD_REQUEST', error: reason, isTooLarge: answer.status === 413 }];
    }
    return [retrier.remote.bodyOf<Result>(answer, 'stored')];
  }

  private refuse(place: string, fault: Error): void {
    this.counts.refused++;
    this.options.onRefused(place, fault);
  }
}

function bytesOf({ key, value, tags }: Entry): number {
  return tags.reduce((bytes, tag) => bytes + tag.length, ITEM_BYTES + key.length + Math.ceil(value.length / 3) * 4);
}

function ttlMsOf({ expiresAtMs }: Entry, nowMs: number): number {
  return expiresAtMs === Infinity ? 0 : expiresAtMs - nowMs;
}
