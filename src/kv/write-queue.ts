import { IdList } from '../base/id-list.js';
import type { Consistency, Content, Indexes, ReplicatedValues, WriteSink } from './types.js';

const CALL_KEYS_MAX = 64;
const JOINT_KEYS_MAX = 128;
/** A joint write keeps all its values until the slowest has ended, and their callers no longer count them. */
const VALUE_BYTES_MAX = 2048;

/** One call's part in a joint write. */
interface Part {
  sink: WriteSink;
  keysLeft: number;
}

/** The writes of several calls, to distinct keys of one keyspace, as one call. */
class JointWrite implements WriteSink {
  readonly contents: Content[] = [];
  private readonly hashes = new Set<number>();
  private readonly parts: Part[] = [];
  /** By key, its index in its own call. */
  private readonly indexes: number[] = [];

  constructor(readonly ids: IdList) {}

  /** False for a large value, or a key that it has already: two values must not share a version. */
  add(ids: IdList, indexes: Indexes, contents: readonly Content[], sink: WriteSink): boolean {
    for (const index of indexes) {
      if (this.hashes.has(ids.hashes[index]) || (contents[index].value?.length ?? 0) > VALUE_BYTES_MAX) return false;
    }
    const part = { sink, keysLeft: indexes.length };
    for (const index of indexes) {
      this.hashes.add(ids.hashes[index]);
      this.ids.addFrom(ids, index);
      this.contents.push(contents[index]);
      this.parts.push(part);
      this.indexes.push(index);
    }
    return true;
  }

  written(index: number, version: number, ownerIds: readonly string[]): void {
    const part = this.parts[index];
    part.sink.written(this.indexes[index], version, ownerIds);
    if (--part.keysLeft === 0) part.sink.done();
  }

  fail(index: number, error: Error): void {
    const part = this.parts[index];
    part.sink.fail(this.indexes[index], error);
    if (--part.keysLeft === 0) part.sink.done();
  }

  done(): void {}
}

/**
 * An attempt costs as much as several keys do, so the small quorum writes of all callers go together. They wait only
 * until the code that is running has returned.
 */
export class WriteQueue {
  private open: JointWrite | undefined;

  constructor(private readonly values: ReplicatedValues) {}

  add(ids: IdList, indexes: Indexes, contents: readonly Content[], consistency: Consistency, sink: WriteSink): void {
    const isSmall = consistency === 'quorum' && indexes.length > 0 && indexes.length <= CALL_KEYS_MAX;
    if (isSmall && this.openFor(ids.prefix).add(ids, indexes, contents, sink)) return;
    this.values.writeMany(ids, indexes, contents, consistency, sink);
  }

  private openFor(prefix: string): JointWrite {
    if (this.open && (this.open.ids.prefix !== prefix || this.open.ids.length >= JOINT_KEYS_MAX)) this.flush();
    if (!this.open) queueMicrotask(this.flush);
    this.open ??= new JointWrite(new IdList(prefix));
    return this.open;
  }

  private readonly flush = (): void => {
    const { open } = this;
    this.open = undefined;
    if (open?.ids.length) this.values.writeMany(open.ids, [...open.contents.keys()], open.contents, 'quorum', open);
  };
}
