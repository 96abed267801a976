import type { Lookups } from '../cache/usage.js';
import type { Values } from '../cache/values.js';
import { HttpError } from '../http/errors.js';
import { LargeReply } from '../http/large-reply.js';
import type { Reply } from '../http/operation.js';
import { JSON_HEADERS, jsonReply } from '../http/reply.js';
import type { Turns } from '../http/turns.js';
import type { Consistency, Found } from '../replication/types.js';
import { noteGarbage } from '../store/garbage.js';
import type { BatchItem } from './batch-request.js';
import { base64Of, entryFields } from './envelope.js';

const READS_AT_ONCE = 128;
/** A reply up to this size needs no turn. */
const FREE_BYTES = 256 * 1024;
const WAVE_BYTES_MAX = 1024 * 1024;
/** A multiple of three, so that the base64 of the pieces joins up. */
const PIECE_BYTES = 48 * 1024;
/** A generous guess at a result without its key and value. */
const RESULT_BYTES = 320;
const OPENING = '{"results":[';

export interface BatchGetContext {
  values: Values;
  replies: Turns;
  lookups: Lookups;
  /** The limit of the values' sum. */
  readBytesMax: number;
  /** What follows the last result. */
  ending: string;
}

/** One batch of reads. A small one is answered in one pass. A large one learns its size first, and waits its turn. */
export class BatchGet {
  private readonly sizes: number[] = [];
  private valueBytes = 0;

  constructor(
    private readonly context: BatchGetContext,
    private readonly tenant: string,
    private readonly items: readonly BatchItem[],
    private readonly consistency: Consistency,
  ) {}

  // One missed quorum fails the whole request: a result has no way to say "unknown" that is not read as a miss.
  async reply(): Promise<Reply> {
    const { items, context } = this;
    let results: string[] | undefined = [];
    let replyBytes = OPENING.length + context.ending.length;
    for (let start = 0; start < items.length; start += READS_AT_ONCE) {
      const wave = items.slice(start, start + READS_AT_ONCE);
      const bytesMax = results ? Math.floor(FREE_BYTES / wave.length) : 0;
      const founds = await this.readAll(wave, () => bytesMax);
      for (let index = 0; index < wave.length; index++) {
        const found = founds[index];
        if (found) context.lookups.hits++;
        else if (wave[index].fault === undefined) context.lookups.misses++;
        const size = found?.size ?? 0;
        this.resize(start + index, size);
        replyBytes += RESULT_BYTES + wave[index].key.length + Math.ceil(size / 3) * 4;
        if (replyBytes > FREE_BYTES || lacksValue(found)) results = undefined;
        results?.push(this.result(wave[index].key, found));
      }
    }
    if (results) return jsonReply(`${OPENING}${results.join(',')}${context.ending}`);
    return new LargeReply(context.replies, replyBytes + Math.min(this.valueBytes, WAVE_BYTES_MAX), () =>
      this.largeReply(replyBytes),
    );
  }

  /** Goes straight into one buffer, a few values at a time, so that the reply is in memory only once. */
  private async largeReply(expectedBytes: number): Promise<Reply> {
    const { items, sizes, context } = this;
    let body = Buffer.allocUnsafe(expectedBytes);
    let filled = 0;
    const append = (text: string): void => {
      const total = filled + Buffer.byteLength(text);
      if (total > body.length) body = Buffer.concat([body.subarray(0, filled)], Math.ceil(total * 1.25));
      filled += body.write(text, filled);
      noteGarbage(text.length);
    };
    append(OPENING);
    for (let start = 0, end = 0; start < items.length; start = end) {
      for (let bytes = 0; end < items.length && end - start < READS_AT_ONCE && bytes < WAVE_BYTES_MAX; end++) {
        bytes += sizes[end];
      }
      const founds = await this.readAll(items.slice(start, end), (index) => sizes[start + index]);
      for (let at = start; at < end; at++) {
        let found = founds[at - start];
        // It has grown since the first pass. Such values are read one at a time.
        if (lacksValue(found)) found = await context.values.read(this.tenant, items[at].key, this.consistency);
        this.resize(at, found?.size ?? 0);
        if (at > 0) append(',');
        for (const piece of this.resultInPieces(items[at].key, found)) append(piece);
      }
    }
    append(context.ending);
    return { status: 200, headers: JSON_HEADERS, body: body.subarray(0, filled) };
  }

  private resize(index: number, size: number): void {
    const { readBytesMax } = this.context;
    this.valueBytes += size - (this.sizes[index] ?? 0);
    this.sizes[index] = size;
    if (this.valueBytes <= readBytesMax) return;
    throw new HttpError(413, 'BAD_REQUEST', `the values add up to more than ${readBytesMax} bytes; ask for fewer keys`);
  }

  /** A repeated key is read once. */
  private readAll(wave: readonly BatchItem[], bytesMaxOf: (index: number) => number): Promise<(Found | undefined)[]> {
    const reads = new Map<string, Promise<Found | undefined>>();
    wave.forEach(({ key, fault }, index) => {
      if (fault !== undefined || reads.has(key)) return;
      reads.set(key, this.context.values.read(this.tenant, key, this.consistency, bytesMaxOf(index)));
    });
    return Promise.all(wave.map(({ key }) => reads.get(key)));
  }

  private *resultInPieces(key: string, found: Found | undefined): Generator<string> {
    if (found?.value === undefined || found.size <= PIECE_BYTES) {
      yield this.result(key, found);
      return;
    }
    yield `{"key":${JSON.stringify(key)},"found":true,"value":"`;
    for (let at = 0; at < found.size; at += PIECE_BYTES) yield base64Of(found.value.subarray(at, at + PIECE_BYTES));
    yield `",${entryFields(found, this.context.values.owners(this.tenant, key))}}`;
  }

  private result(key: string, found: Found | undefined): string {
    if (found === undefined) return `{"key":${JSON.stringify(key)},"found":false}`;
    const value = found.size === 0 ? '' : `"value":"${base64Of(found.value)}",`;
    const fields = entryFields(found, this.context.values.owners(this.tenant, key));
    return `{"key":${JSON.stringify(key)},"found":true,${value}${fields}}`;
  }
}

function lacksValue(found: Found | undefined): boolean {
  return found !== undefined && found.value === undefined && found.size > 0;
}
