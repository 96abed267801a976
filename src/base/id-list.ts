import { NO_BYTES } from './bytes.js';
import { finishHash, hashId, hashStep, startHash } from './ids.js';

/**
 * The ids of one request, each hashed once. A key of printable ASCII can stay where it arrived, as bytes: it is hashed,
 * compared and echoed from there, and becomes a string only if something asks for one.
 */
export class IdList {
  readonly hashes: number[] = [];
  /** By index, where a key lies in `source`. A key that came as text has an empty span. */
  readonly starts: number[] = [];
  readonly ends: number[] = [];
  /** These two have gaps until they are asked for. */
  private readonly keys: (string | undefined)[] = [];
  private readonly ids: (string | undefined)[] = [];
  private readonly seed: number;

  constructor(
    /** What comes before each key. */
    readonly prefix: string,
    readonly source: Buffer = NO_BYTES,
    /** The caller's credentials allow only the keys that start with this. */
    readonly keyPrefix?: string,
  ) {
    this.seed = startHash(prefix);
  }

  static of(ids: readonly string[]): IdList {
    const list = new IdList('');
    for (const id of ids) list.addText(id);
    return list;
  }

  get length(): number {
    return this.hashes.length;
  }

  addText(key: string): void {
    this.addHashedText(hashId(key, this.seed), key);
  }

  /** The caller has seen that the bytes are printable ASCII. */
  addBytes(start: number, end: number): void {
    const { source } = this;
    let hash = this.seed;
    for (let at = start; at < end; at++) hash = hashStep(hash, source[at]);
    this.add(finishHash(hash), start, end);
  }

  /** The other list has the same prefix. */
  addFrom(other: IdList, index: number): void {
    this.addHashedText(other.hashes[index], other.key(index));
  }

  key(index: number): string {
    this.keys[index] ??= this.source.toString('latin1', this.starts[index], this.ends[index]);
    return this.keys[index];
  }

  id(index: number): string {
    this.ids[index] ??= this.prefix + this.key(index);
    return this.ids[index];
  }

  idLength(index: number): number {
    return this.prefix.length + (this.keys[index]?.length ?? this.ends[index] - this.starts[index]);
  }

  private addHashedText(hash: number, key: string): void {
    this.keys[this.hashes.length] = key;
    this.add(hash, 0, 0);
  }

  private add(hash: number, start: number, end: number): void {
    this.hashes.push(hash);
    this.starts.push(start);
    this.ends.push(end);
  }
}
