import type { Lookups } from '../../artifacts/usage.js';
import { noteGarbage } from '../../base/garbage.js';
import type { Limiter } from '../../base/limiter.js';
import type { Values } from '../../kv/service.js';
import type { Consistency, Found } from '../../kv/types.js';
import { HttpError } from '../../net/http/errors.js';
import { LargeReply } from '../../net/http/large-reply.js';
import type { Reply } from '../../net/http/operation.js';
import type { BatchFormat, OwnersOf, Piece } from './batch-formats.js';
import type { BatchItem } from './batch-request.js';

const READS_AT_ONCE = 128;
/** A reply up to this size needs no permit. */
const FREE_BYTES = 256 * 1024;
const WAVE_BYTES_MAX = 1024 * 1024;
/** A generous guess at a result without its key and value. */
const RESULT_BYTES = 320;

export interface BatchGetContext {
  values: Values;
  replies: Limiter;
  lookups: Lookups;
  /** The limit of the values' sum. */
  readBytesMax: number;
}

/** One batch of reads. A small one is answered in one pass. A large one learns its size first, and waits for memory. */
export class BatchGet {
  private readonly sizes: number[] = [];
  private valueBytes = 0;
  private readonly ownersOf: OwnersOf = (key) => this.context.values.owners(this.tenant, key);

  constructor(
    private readonly context: BatchGetContext,
    private readonly tenant: string,
    private readonly items: readonly BatchItem[],
    private readonly consistency: Consistency,
    private readonly format: BatchFormat,
  ) {}

  // One missed quorum fails the whole request: a result has no way to say "unknown" that is not read as a miss.
  async reply(): Promise<Reply> {
    const { items, context, format } = this;
    let results: unknown[] | undefined = [];
    let replyBytes = format.opening(0).length + format.ending.length;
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
        replyBytes += RESULT_BYTES + wave[index].key.length + format.valueBytes(size);
        if (replyBytes > FREE_BYTES || lacksValue(found)) results = undefined;
        results?.push(format.read(wave[index].key, found, this.ownersOf));
      }
    }
    if (results) return format.reply(results);
    return new LargeReply(context.replies, this.tenant, replyBytes + Math.min(this.valueBytes, WAVE_BYTES_MAX), () =>
      this.largeReply(replyBytes),
    );
  }

  /** Goes straight into one buffer, a few values at a time, so that the reply is in memory only once. */
  private async largeReply(expectedBytes: number): Promise<Reply> {
    const { items, sizes, context, format } = this;
    let body = Buffer.allocUnsafe(expectedBytes);
    let filled = 0;
    const append = (piece: Piece): void => {
      const total = filled + Buffer.byteLength(piece);
      if (total > body.length) body = Buffer.concat([body.subarray(0, filled)], Math.ceil(total * 1.25));
      if (typeof piece === 'string') body.write(piece, filled);
      else body.set(piece, filled);
      filled = total;
      noteGarbage(piece.length);
    };
    append(format.opening(items.length));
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
        for (const piece of format.readInPieces(at, items[at].key, found, this.ownersOf)) append(piece);
      }
    }
    append(format.ending);
    return { status: 200, headers: format.headers, body: body.subarray(0, filled) };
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
}

function lacksValue(found: Found | undefined): boolean {
  return found !== undefined && found.value === undefined && found.size > 0;
}
