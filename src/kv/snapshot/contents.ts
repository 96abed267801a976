// What a replica knows, as frames. A frame is a run of items, each of which begins with its kind.

import { asBuffer, ByteReader, ByteWriter } from '../../base/bytes.js';
import { BUCKETS_PER_PARTITION, bucketOf, hashId } from '../../base/ids.js';
import type { Store, ValueSpan } from '../../store/types.js';
import type { Marks } from '../purge/marks.js';

const FRAME_BYTES = 256 * 1024;

/** Name, version. */
const MARK = 1;
/** A node's id. Entries name it by its place among these. */
const ORIGIN = 2;
/** Id, version, origin, milliseconds left when the save began, metadata, value. */
const ENTRY = 3;
/** Bucket, floor. */
const FLOOR = 4;

export interface Contents {
  store: Store;
  marks: Marks;
}

function writeText(writer: ByteWriter, text: string): void {
  const bytes = Buffer.byteLength(text);
  writer.u32(bytes);
  writer.text(text, bytes);
}

/** Entries may expire or be evicted between two frames. None may be written. */
export class ContentsWriter {
  entries = 0;
  private readonly writer = new ByteWriter(2 * FRAME_BYTES);
  private readonly origins = new Map<string, number>();
  private readonly span: ValueSpan = { bytes: undefined, at: 0, isCopy: false };

  constructor(
    private readonly contents: Contents,
    private readonly savedAtMs: number,
  ) {}

  *frames(partitions: readonly number[]): Generator<Uint8Array> {
    const { writer } = this;
    const { store, marks } = this.contents;
    // Leaving out the purged entries is not enough. If A missed the purge and saved such an entry, this owner would
    // vouch for it after the restore.
    for (const [name, version] of marks.newsAfter(0)?.marks ?? []) {
      writer.u8(MARK);
      writeText(writer, name);
      writer.f64(version);
      if (writer.length >= FRAME_BYTES) yield writer.take();
    }
    for (const partition of partitions) {
      const ids: string[] = [];
      store.values.scan(partition, (id) => ids.push(id));
      for (const id of ids) {
        this.writeRecord(id);
        if (writer.length >= FRAME_BYTES) yield writer.take();
      }
      // Last, so that they are above whatever went meanwhile.
      for (let each = 0; each < BUCKETS_PER_PARTITION; each++) {
        const bucket = partition * BUCKETS_PER_PARTITION + each;
        this.writeFloor(bucket, store.values.bucketFloor(bucket));
      }
    }
    if (writer.length > 0) yield writer.take();
  }

  private writeRecord(id: string): void {
    const { writer, span, origins, savedAtMs } = this;
    const { values, partitionCount } = this.contents.store;
    const { cursor } = values;
    const hash = hashId(id);
    if (!cursor.seek(id, hash, savedAtMs)) return;
    if (!cursor.live) {
      this.writeFloor(bucketOf(hash, partitionCount), cursor.version + 1);
      return;
    }
    if (!origins.has(cursor.origin)) {
      origins.set(cursor.origin, origins.size);
      writer.u8(ORIGIN);
      writeText(writer, cursor.origin);
    }
    writer.u8(ENTRY);
    writeText(writer, id);
    writer.f64(cursor.version);
    writer.u32(origins.get(cursor.origin) as number);
    writer.f64(cursor.deadlineMs - savedAtMs);
    writer.sized(cursor.meta ?? null);
    writer.u32(cursor.size);
    cursor.locateValue(span);
    writer.bytes(span.bytes as Uint8Array, span.at, cursor.size);
    this.entries++;
  }

  private writeFloor(bucket: number, floor: number): void {
    if (floor === 0) return;
    this.writer.u8(FLOOR);
    this.writer.u32(bucket);
    this.writer.f64(floor);
  }
}

/** An entry that it cannot keep raises its floor, as if it had been kept and then dropped. */
export class ContentsReader {
  entries = 0;
  expired = 0;
  private readonly origins: string[] = [];

  /** `savedAtMs` is on this run's clock. Undefined if that is not known, and so no TTL can be kept. */
  constructor(
    private readonly contents: Contents,
    private readonly savedAtMs: number | undefined,
  ) {}

  read(frame: Uint8Array, nowMs: number): void {
    const { store, marks } = this.contents;
    const reader = new ByteReader(frame);
    const buffer = asBuffer(frame);
    const text = (): string => {
      const length = reader.u32();
      const at = reader.skip(length);
      return buffer.toString('utf8', at, at + length);
    };
    while (!reader.isAtEnd) {
      const kind = reader.u8();
      if (kind === ENTRY) this.readEntry(text(), reader, nowMs);
      else if (kind === FLOOR) store.values.raiseFloor(reader.u32(), reader.f64());
      else if (kind === ORIGIN) this.origins.push(text());
      else if (kind === MARK) marks.add([text(), reader.f64()]);
      else throw new Error(`it holds an item of the unknown kind ${kind}`);
    }
  }

  private readEntry(id: string, reader: ByteReader, nowMs: number): void {
    const { store, marks } = this.contents;
    const { values, partitionCount } = store;
    const version = reader.f64();
    const origin = this.origins[reader.u32()];
    const leftMs = reader.f64();
    const meta = reader.sized() ?? undefined;
    const value = reader.bytes(reader.u32());
    const deadlineMs = leftMs === Infinity ? Infinity : (this.savedAtMs ?? -Infinity) + leftMs;
    this.entries++;
    // The marks come first in the file, and a sweep may have finished with them before this entry is read.
    const isPurged = marks.coversRecord(id, version, meta);
    if (deadlineMs <= nowMs) this.expired++;
    else if (!isPurged && values.put(id, { version, origin, deadlineMs, meta }, value, false)) return;
    values.raiseFloor(bucketOf(hashId(id), partitionCount), version + 1);
  }
}
