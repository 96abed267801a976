import { ForbiddenError, InvalidError } from '../../base/errors.js';
import { IdList } from '../../base/id-list.js';
import { hasTags } from '../../kv/metadata.js';
import type { Values } from '../../kv/service.js';
import type { Consistency, Hit, ReadSink } from '../../kv/types.js';
import type { Ticket } from '../../net/admission.js';
import { HttpError } from '../../net/http/errors.js';
import { LargeReply } from '../../net/http/large-reply.js';
import type { Responder } from '../../net/http/route.js';
import type { BatchFormat } from './batch-formats.js';
import { BatchResults } from './batch-results.js';

/** Of the values that had to wait for memory, this much is fetched at a time. */
const WAVE_BYTES_MAX = 1024 * 1024;
/** What is set aside for each value before any is seen. It only saves the reply from growing. */
const VALUE_BYTES_GUESS = 128;

export interface BatchGetOptions {
  values: Values;
  ticket: Ticket;
  keys: IdList;
  consistency: Consistency;
  /** The reads do not keep entries from eviction, and count as neither hits nor misses. */
  peeks: boolean;
  format: BatchFormat;
  /** The limit of the values' sum, and that of the tags'. */
  readBytesMax: number;
}

/**
 * One batch of reads. Each key is read once. Only a value for which there is no memory at that moment is left out,
 * and fetched when there is. One missed quorum fails the whole request: a result has no way to say "unknown" that
 * would not be read as a miss.
 */
export class BatchGet implements ReadSink {
  private results!: BatchResults;
  private responder!: Responder;
  private readonly sizes: number[];
  private valueBytes = 0;
  /** By index, for the entries that have tags. */
  private tagSizes: number[] | undefined;
  private tagBytes = 0;
  /** Of the whole reply, as far as it is known. */
  private replyBytes = 0;
  private keepsResults = true;
  /** The keys that are being read again, by their indexes in the batch. */
  private wave: number[] | undefined;
  private error: Error | undefined;
  private forbiddenCount = 0;

  constructor(private readonly options: BatchGetOptions) {
    const { keys, format } = options;
    this.sizes = new Array(keys.length).fill(0);
    this.replyBytes = 32 + format.ending.length + keys.length * format.resultBytes;
    for (let index = 0; index < keys.length; index++) this.replyBytes += keys.idLength(index);
  }

  start(responder: Responder): void {
    const { ticket } = this.options;
    if (ticket.tryHoldReply(this.replyBytes)) {
      this.readAll(responder);
      return;
    }
    // The first pass runs under a permit. If values need a larger one, it must give up this one and its results.
    this.keepsResults = false;
    responder.respond(new LargeReply(ticket, this.replyBytes, (later) => this.readAll(later)));
  }

  wants(at: number, { size, meta }: Hit): boolean {
    const { format, ticket, readBytesMax } = this.options;
    const index = this.wave ? this.wave[at] : at;
    this.valueBytes += size - this.sizes[index];
    this.replyBytes += format.valueBytes(size) - format.valueBytes(this.sizes[index]);
    this.sizes[index] = size;
    const tagSize = hasTags(meta) ? this.countTags(index, meta.length) : 0;
    if (this.valueBytes > readBytesMax || this.tagBytes > readBytesMax) {
      const message = `the ${this.valueBytes > readBytesMax ? 'values' : 'tags'} add up to more than ${readBytesMax} bytes; ask for fewer keys`;
      this.error ??= new HttpError(413, 'BAD_REQUEST', message);
    }
    const bytes = format.valueBytes(size) + tagSize;
    return !this.error && (this.wave !== undefined || bytes === 0 || ticket.tryHoldReply(bytes));
  }

  hit(at: number, hit: Hit): void {
    const index = this.wave ? this.wave[at] : at;
    if (hit.bytes === undefined) return;
    this.options.format.hit(this.results.begin(index), index, this.options.keys, hit);
    this.results.end(index);
  }

  miss(at: number): void {
    const index = this.wave ? this.wave[at] : at;
    this.options.format.miss(this.results.begin(index), index, this.options.keys);
    this.results.end(index);
  }

  fail(at: number, error: Error): void {
    if (error instanceof InvalidError) this.miss(at);
    else if (error instanceof ForbiddenError) this.forbid(at, error);
    else this.error ??= error;
  }

  done(): void {
    const { keys, ticket, format } = this.options;
    if (this.error) this.responder.fail(this.error);
    else if (this.results.next === keys.length) this.responder.respond(this.results.reply());
    else if (this.wave) this.readWave();
    else {
      if (!this.keepsResults) this.results = new BatchResults(format, keys.length, 0);
      const bytes = this.replyBytes + Math.min(this.valueBytes, WAVE_BYTES_MAX);
      this.responder.respond(new LargeReply(ticket, bytes, (later) => this.readRest(later)));
    }
  }

  /** A client may batch the calls of many callers, so the other keys are still served. */
  private forbid(at: number, error: ForbiddenError): void {
    const { format, keys } = this.options;
    const index = this.wave ? this.wave[at] : at;
    if (!this.wave && ++this.forbiddenCount === keys.length) this.error = error;
    const result = { key: keys.key(index), found: false, error: 'outside key_prefix', code: 'FORBIDDEN' };
    format.failed(this.results.begin(index), index, result);
    this.results.end(index);
  }

  private countTags(index: number, size: number): number {
    this.tagSizes ??= new Array(this.sizes.length).fill(0);
    this.tagBytes += size - this.tagSizes[index];
    this.replyBytes += size - this.tagSizes[index];
    this.tagSizes[index] = size;
    return size;
  }

  private readAll(responder: Responder): void {
    const { values, ticket, keys, consistency, peeks, format } = this.options;
    this.responder = responder;
    ticket.addKeys(keys.length);
    const results = new BatchResults(format, keys.length, this.replyBytes + keys.length * VALUE_BYTES_GUESS, true);
    this.results = results;
    try {
      values.readMany(keys, peeks ? 'peek' : 'get', consistency, this);
    } finally {
      results.endLoan();
    }
  }

  private readRest(responder: Responder): void {
    this.responder = responder;
    this.results.expect(this.replyBytes);
    this.readWave();
  }

  private readWave(): void {
    const { values, keys, consistency, peeks } = this.options;
    const wave: number[] = [];
    for (let index = this.results.next, bytes = 0; index < keys.length && bytes < WAVE_BYTES_MAX; index++) {
      if (this.results.has(index)) continue;
      wave.push(index);
      bytes += this.sizes[index];
    }
    this.wave = wave;
    const waveKeys = new IdList(keys.prefix, undefined, keys.keyPrefix);
    for (const index of wave) waveKeys.addText(keys.key(index));
    values.readMany(waveKeys, peeks ? 'peek' : 'again', consistency, this);
  }
}
