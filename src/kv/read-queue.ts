import { IdList } from '../base/id-list.js';
import { valueId } from '../base/ids.js';
import type { Hit, Miss, ReadSink, ReplicatedValues } from './types.js';

const JOINT_KEYS_MAX = 128;

/** The reads of several calls, each of one key of the same keyspace, as one call. */
class JointRead implements ReadSink {
  readonly ids: IdList;
  readonly indexes: number[] = [];
  /** Each is let go with its result, so that a slow key keeps no other request alive. */
  private readonly sinks: (ReadSink | undefined)[] = [];

  constructor(readonly tenant: string) {
    this.ids = new IdList(valueId(tenant, ''));
  }

  add(key: string, sink: ReadSink): void {
    this.ids.addText(key);
    this.indexes.push(this.sinks.push(sink) - 1);
  }

  wants(index: number, hit: Hit): boolean {
    return (this.sinks[index] as ReadSink).wants(0, hit);
  }

  hit(index: number, hit: Hit): void {
    const sink = this.take(index);
    sink.hit(0, hit);
    sink.done();
  }

  miss(index: number, learned?: Miss): void {
    const sink = this.take(index);
    sink.miss(0, learned);
    sink.done();
  }

  fail(index: number, error: Error): void {
    const sink = this.take(index);
    sink.fail(0, error);
    sink.done();
  }

  done(): void {}

  private take(index: number): ReadSink {
    const sink = this.sinks[index] as ReadSink;
    this.sinks[index] = undefined;
    return sink;
  }
}

/**
 * A lone look-up waits for main memory several times over, and the look-ups of a batch wait together. So the plain
 * reads of all callers go as one. They wait only until the code that is running has returned.
 */
export class ReadQueue {
  private open: JointRead | undefined;

  constructor(private readonly values: ReplicatedValues) {}

  add(tenant: string, key: string, sink: ReadSink): void {
    if (this.open && (this.open.tenant !== tenant || this.open.ids.length >= JOINT_KEYS_MAX)) this.flush();
    if (!this.open) queueMicrotask(this.flush);
    this.open ??= new JointRead(tenant);
    this.open.add(key, sink);
  }

  private readonly flush = (): void => {
    const { open } = this;
    this.open = undefined;
    if (open) this.values.readMany(open.ids, open.indexes, 'get', 'quorum', open);
  };
}
