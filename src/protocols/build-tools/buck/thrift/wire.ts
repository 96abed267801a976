// Thrift's compact and binary encodings. Apache's package is not used, since it sets no bound on what a struct may hold.
import { badRequest } from '../../../../net/http/errors.js';
import type { Cursor } from '../bytes.js';

export type Encoding = 'compact' | 'binary';
export type WireType =
  'bool' | 'i8' | 'i16' | 'i32' | 'i64' | 'double' | 'string' | 'list' | 'set' | 'map' | 'struct' | 'uuid';

/** A type's code is its place in the list. In a compact field header, 1 stands for true and 2 for false. */
const CODES: Record<Encoding, string[]> = {
  compact: '- bool bool i8 i16 i32 i64 double string list set map struct uuid'.split(' '),
  binary: '- - bool i8 double - i16 - i32 - i64 string struct map set list uuid'.split(' '),
};
const INTEGER_BYTES = { i16: 2, i32: 4, i64: 8 };
const VARINT_BYTES_MAX = 10;
type IntegerType = keyof typeof INTEGER_BYTES;

export class WireReader {
  private readonly isCompact: boolean;
  private boolInHeader: boolean | undefined;

  constructor(
    readonly cursor: Cursor,
    private readonly encoding: Encoding,
  ) {
    this.isCompact = encoding === 'compact';
  }

  /** Undefined at the end of the struct. */
  field(previousId: number): { id: number; type: WireType } | undefined {
    const byte = this.cursor.u8();
    if (byte === 0) return undefined;
    if (!this.isCompact) return { type: this.typeOf(byte), id: this.integer('i16') };
    const type = this.typeOf(byte & 15);
    if (type === 'bool') this.boolInHeader = (byte & 15) === 1;
    return { type, id: byte >> 4 === 0 ? this.integer('i16') : previousId + (byte >> 4) };
  }

  list(): { size: number; item: WireType } {
    const byte = this.cursor.u8();
    if (!this.isCompact) return { item: this.typeOf(byte), size: this.size() };
    return { item: this.typeOf(byte & 15), size: byte >> 4 === 15 ? this.size() : byte >> 4 };
  }

  map(): { size: number; key: WireType; value: WireType } {
    if (!this.isCompact) {
      return { key: this.typeOf(this.cursor.u8()), value: this.typeOf(this.cursor.u8()), size: this.size() };
    }
    const size = this.size();
    if (size === 0) return { size, key: 'string', value: 'string' };
    const byte = this.cursor.u8();
    return { size, key: this.typeOf(byte >> 4), value: this.typeOf(byte & 15) };
  }

  bool(): boolean {
    const value = this.boolInHeader ?? this.cursor.u8() === 1;
    this.boolInHeader = undefined;
    return value;
  }

  integer(type: IntegerType): number {
    if (this.isCompact) {
      const zigzag = BigInt.asUintN(8 * INTEGER_BYTES[type], this.varint());
      return Number((zigzag >> 1n) ^ -(zigzag & 1n));
    }
    const bytes = this.cursor.take(INTEGER_BYTES[type]);
    return type === 'i64' ? Number(bytes.readBigInt64BE()) : bytes.readIntBE(0, bytes.length);
  }

  bytes(): Buffer {
    return this.cursor.take(this.size());
  }

  private size(): number {
    return this.cursor.checkSize(this.isCompact ? Number(this.varint()) : this.integer('i32'));
  }

  private varint(): bigint {
    let value = 0n;
    for (let index = 0; index < VARINT_BYTES_MAX; index++) {
      const byte = this.cursor.u8();
      value |= BigInt(byte & 127) << BigInt(7 * index);
      if (byte < 128) return value;
    }
    throw badRequest(`a Thrift number has more than ${VARINT_BYTES_MAX} bytes`);
  }

  private typeOf(code: number): WireType {
    const type = CODES[this.encoding][code] ?? '-';
    if (type === '-') throw badRequest(`${code} is no type of Thrift's ${this.encoding} encoding`);
    return type as WireType;
  }
}

export class WireWriter {
  private readonly isCompact: boolean;
  private readonly pieces: Uint8Array[] = [];
  private pending: number[] = [];

  constructor(private readonly encoding: Encoding) {
    this.isCompact = encoding === 'compact';
  }

  /** Ids must rise. */
  field(id: number, previousId: number, type: WireType): void {
    this.header(id, previousId, this.codeOf(type));
  }

  boolField(id: number, previousId: number, value: boolean): void {
    this.header(id, previousId, this.isCompact && value ? 1 : 2);
    if (!this.isCompact) this.pending.push(Number(value));
  }

  endStruct(): void {
    this.pending.push(0);
  }

  list(size: number, item: WireType): void {
    this.pending.push(this.codeOf(item) | (this.isCompact ? Math.min(size, 15) << 4 : 0));
    if (!this.isCompact || size >= 15) this.size(size);
  }

  stringMap(size: number): void {
    const code = this.codeOf('string');
    if (!this.isCompact) this.pending.push(code, code);
    this.size(size);
    if (this.isCompact && size > 0) this.pending.push((code << 4) | code);
  }

  integer(type: IntegerType, number: number): void {
    const value = BigInt.asIntN(64, BigInt(number));
    if (this.isCompact) {
      this.varint((value << 1n) ^ (value >> 63n));
      return;
    }
    for (let index = INTEGER_BYTES[type] - 1; index >= 0; index--) {
      this.pending.push(Number((value >> BigInt(8 * index)) & 255n));
    }
  }

  string(text: string): void {
    const bytes = Buffer.from(text);
    this.size(bytes.length);
    this.pieces.push(Buffer.from(this.pending), bytes);
    this.pending = [];
  }

  finish(): Buffer {
    return Buffer.concat([...this.pieces, Buffer.from(this.pending)]);
  }

  private header(id: number, previousId: number, code: number): void {
    const isShort = this.isCompact && id - previousId <= 15;
    this.pending.push(isShort ? ((id - previousId) << 4) | code : code);
    if (!isShort) this.integer('i16', id);
  }

  private size(size: number): void {
    if (this.isCompact) this.varint(BigInt(size));
    else this.integer('i32', size);
  }

  private varint(value: bigint): void {
    let rest = value;
    for (; rest >= 128n; rest >>= 7n) this.pending.push(Number(rest & 127n) | 128);
    this.pending.push(Number(rest));
  }

  private codeOf(type: WireType): number {
    return CODES[this.encoding].indexOf(type);
  }
}
