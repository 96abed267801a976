import { LRUCache } from 'lru-cache';
import { type LimitedLog, type Log, limitLog } from '../../../base/log.js';
import { type Runtime, sleep } from '../../../base/runtime.js';
import { ExactReader } from '../../exact-reader.js';
import { DamageError } from '../copies.js';
import { Breaker } from './breaker.js';
import {
  BLOCK_BYTES,
  decodeBlock,
  decodeHeader,
  encodeHeader,
  encodeObject,
  type Fields,
  type Header,
  headerLengthOf,
  keyOfFields,
  objectLengthOf,
  STORED_BLOCK_BYTES,
  storedLengthOfBlock,
  UnknownFormatError,
} from './object-format.js';
import type { Expected, S3Client } from './s3-client.js';
import { BucketError, isPassing } from './s3-http.js';
import type { BucketCounters } from './stats.js';

/** Nearly every header fits, so one request is enough. */
const HEADER_GUESS_BYTES = 2048;
/** How often a read that breaks off is taken up again, if no block arrives in between. */
const RESUMES_MAX = 2;
/** A pause is between this and twice this, so that reads which S3 refused together are not retried together. */
const RETRY_PAUSE_MS_MIN = 50;
const DAMAGED_KEYS_MAX = 1024;
/** Limited, since a lifecycle rule can archive every object at once. */
const DAMAGE_WARNINGS = { lines: 10, perMs: 60_000 };
/** Never written: `NoSuchKey` shows that the bucket is there and takes the credentials. */
const PROBE_KEY = 'v1/probe';

export interface StoredObject {
  /** What a write that replaces it must expect. */
  expected: Expected;
  /** Undefined if there is no object, or none that can be used. */
  header?: Header;
  /** Only if it was asked for. It has passed its checksum. */
  firstBlock?: Buffer;
  /** A later release wrote it. */
  isForeign?: boolean;
}

/** Reads and writes whole objects of our format, and gives out no byte that it has not checked. */
export class Objects {
  readonly breaker: Breaker;
  /** By key, the ETag of each object that was found damaged; empty if it has none. */
  private readonly damaged = new LRUCache<string, string>({ max: DAMAGED_KEYS_MAX });
  private readonly logDamage: LimitedLog;

  constructor(
    readonly client: S3Client,
    private readonly counters: BucketCounters,
    private readonly runtime: Runtime,
    log: Log,
  ) {
    this.logDamage = limitLog(log, 'warn', runtime, DAMAGE_WARNINGS);
    this.breaker = new Breaker(() => this.readStart(PROBE_KEY, 1), runtime, log);
  }

  /** Rejects with a `BucketError`. */
  async look(key: string, wantsBlock = false): Promise<StoredObject> {
    const blockBytes = wantsBlock ? STORED_BLOCK_BYTES : 0;
    let start = await this.guarded(() => this.readStart(key, HEADER_GUESS_BYTES + blockBytes));
    try {
      const headerLength = start ? headerLengthOf(start.bytes) : 0;
      if (headerLength > HEADER_GUESS_BYTES)
        start = await this.guarded(() => this.readStart(key, headerLength + blockBytes));
      if (!start) return { expected: null };
      const { bytes, etag: expected, length } = start;
      if (expected !== undefined && this.damaged.get(key) === expected) return { expected };
      const header = decodeHeader(bytes, length);
      if (keyOfFields(header.fields) !== key) throw new DamageError('it belongs under another key');
      if (!wantsBlock) return { expected, header };
      if (header.fields.size === 0) return { expected, header, firstBlock: Buffer.alloc(0) };
      const stored = bytes.subarray(header.length, header.length + storedLengthOfBlock(header, 0));
      return { expected, header, firstBlock: decodeBlock(header, 0, stored) };
    } catch (error) {
      if (error instanceof BucketError) throw error;
      this.noteDamage(key, start?.etag, error as Error);
      return { expected: start?.etag, isForeign: error instanceof UnknownFormatError };
    }
  }

  /** The artifact's bytes from `start` up to `end`. A chunk is valid only until the next is asked for. */
  async *read(object: StoredObject & { header: Header }, start: number, end: number): AsyncGenerator<Uint8Array> {
    let offset = start;
    if (object.firstBlock && offset < Math.min(end, BLOCK_BYTES)) {
      yield object.firstBlock.subarray(offset, end);
      offset = BLOCK_BYTES;
    }
    for (let resumes = 0; offset < end; resumes++) {
      try {
        for await (const chunk of this.readBlocks(object, offset, end)) {
          offset += chunk.length;
          resumes = 0;
          this.breaker.noteSuccess();
          yield chunk;
        }
      } catch (error) {
        if (error instanceof DamageError) this.noteDamage(keyOfFields(object.header.fields), object.expected, error);
        if (!(error instanceof BucketError)) throw error;
        this.noteFailure(error);
        if (resumes === RESUMES_MAX || !this.breaker.isAvailable)
          throw new Error(`the bucket failed: ${error.message}`);
        if (error.status !== 0) await this.pause();
      }
    }
  }

  async write(fields: Fields, body: AsyncIterable<Uint8Array> | undefined, expected: Expected): Promise<void> {
    const header = encodeHeader(fields);
    const key = keyOfFields(fields);
    await this.client.put(
      key,
      objectLengthOf(header.length, fields.size),
      encodeObject(header, fields.size, body),
      expected,
    );
    this.damaged.delete(key);
  }

  private async *readBlocks(
    { header, expected }: StoredObject & { header: Header },
    start: number,
    end: number,
  ): AsyncGenerator<Uint8Array> {
    const [first, last] = [Math.floor(start / BLOCK_BYTES), Math.floor((end - 1) / BLOCK_BYTES)];
    const placeOf = (index: number): number => header.length + index * STORED_BLOCK_BYTES;
    const range = await this.client.get(
      keyOfFields(header.fields),
      placeOf(first),
      placeOf(last) + storedLengthOfBlock(header, last),
    );
    if (!range) throw new Error('the artifact left the bucket while it was read');
    const reader = new ExactReader(range.pieces);
    const buffer = Buffer.allocUnsafe(STORED_BLOCK_BYTES);
    try {
      for (let index = first; index <= last; index++) {
        const stored = await reader.fill(buffer.subarray(0, storedLengthOfBlock(header, index)));
        if (range.etag !== expected) throw new Error('the artifact was replaced in the bucket while it was read');
        this.counters.downloadedBytes += stored.length;
        if (index === last) await reader.finish();
        const offset = index * BLOCK_BYTES;
        yield decodeBlock(header, index, stored).subarray(Math.max(0, start - offset), end - offset);
      }
    } finally {
      await range.pieces.return(undefined);
    }
  }

  private async readStart(
    key: string,
    bytesMax: number,
  ): Promise<{ bytes: Buffer; etag: string | undefined; length: number } | undefined> {
    const range = await this.client.get(key, 0, bytesMax);
    if (!range) return undefined;
    const reader = new ExactReader(range.pieces);
    const bytes = await reader.fill(Buffer.allocUnsafe(Math.min(bytesMax, range.length || bytesMax)));
    await reader.finish();
    this.counters.downloadedBytes += bytes.length;
    return { bytes, etag: range.etag, length: range.length };
  }

  /** Tries twice, because a lone 500 or a connection closed while idle is normal for S3. */
  private async guarded<T>(request: () => Promise<T>, isLastTry = false): Promise<T> {
    if (!this.breaker.isAvailable) throw new BucketError('it is unavailable', 'Unavailable');
    try {
      const result = await request();
      this.breaker.noteSuccess();
      return result;
    } catch (error) {
      if (!(error instanceof BucketError)) throw error;
      if (!isLastTry && error.code === 'ECONNRESET') return this.guarded(request, true);
      if (!isLastTry && error.status !== 0 && isPassing(error)) {
        await this.pause();
        return this.guarded(request, true);
      }
      this.noteFailure(error);
      throw error;
    }
  }

  private pause(): Promise<void> {
    return sleep(this.runtime, RETRY_PAUSE_MS_MIN * (1 + this.runtime.random()));
  }

  private noteFailure(error: BucketError): void {
    this.counters.readErrors++;
    this.breaker.noteFailure(error);
  }

  private noteDamage(key: string, etag: Expected, error: Error): void {
    if (this.damaged.get(key) === (etag ?? '')) return;
    this.damaged.set(key, etag ?? '');
    this.counters.damaged++;
    this.logDamage({ object: key }, `an object in the bucket counts as a miss: ${error.message}`);
  }
}
