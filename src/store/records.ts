import { copyBytes } from '../base/bytes.js';
import type { IdList } from '../base/id-list.js';
import { DEFAULT_TENANT, endsTenant, hashStep, tenantOf } from '../base/ids.js';
import {
  BOOKKEEPING_BYTES,
  EXTENDED,
  EXTENDED_HEADER_BYTES,
  Field,
  HEADER_BYTES,
  ID_LENGTH_MAX,
  IN_QUOTA,
  PIECED_HEADER_BYTES,
  type Shape,
  TAIL_IN_SLOT,
  WIDE_ID,
} from './layout.js';
import { NONE, type Pages, type Ref } from './pages.js';
import { PIECES_PER_PAGE, Pieces } from './pieces.js';
import type { Slabs } from './slabs.js';

function isWide(id: string): boolean {
  let bits = 0;
  for (let index = 0; index < id.length; index++) bits |= id.charCodeAt(index);
  return bits > 0xff;
}

const idBytesOf = (idLength: number, flags: number): number => (flags & WIDE_ID ? idLength * 2 : idLength);
/** In a size class with more slots than this, a piece would save too little. */
const PIECED_SLOTS_PER_PAGE_MAX = 3;

const TENANTS_KEPT = 256;

function spells(text: string, bytes: Uint8Array, start: number, end: number): boolean {
  if (text.length !== end - start) return false;
  for (let at = start; at < end; at++) if (bytes[at] !== text.charCodeAt(at - start)) return false;
  return true;
}

function writeLabel(id: string, flags: number, meta: Uint8Array | undefined, target: Uint8Array, at: number): void {
  if (flags & WIDE_ID) Buffer.from(target.buffer, target.byteOffset + at, id.length * 2).write(id, 'utf16le');
  else for (let index = 0; index < id.length; index++) target[at + index] = id.charCodeAt(index);
  if (meta) target.set(meta, at + idBytesOf(id.length, flags));
}

/** Reads and writes the bytes of records. */
export class Records {
  private readonly pieces: Pieces;
  /** Names that were read lately, so that a write makes no string for its tenant. */
  private readonly tenants = new Array<string>(TENANTS_KEPT).fill('');
  private lastTenant = '';

  constructor(
    private readonly pages: Pages,
    private readonly slabs: Slabs,
    private readonly startMs: number,
  ) {
    this.pieces = new Pieces(pages);
  }

  u8(ref: Ref, field: number): number {
    return this.pages.segment(ref).bytes[this.pages.offset(ref) + field];
  }

  setU8(ref: Ref, field: number, value: number): void {
    this.pages.segment(ref).bytes[this.pages.offset(ref) + field] = value;
  }

  u16(ref: Ref, field: number): number {
    return this.pages.segment(ref).u16[(this.pages.offset(ref) + field) >> 1];
  }

  setU16(ref: Ref, field: number, value: number): void {
    this.pages.segment(ref).u16[(this.pages.offset(ref) + field) >> 1] = value;
  }

  i32(ref: Ref, field: number): number {
    return this.pages.segment(ref).i32[(this.pages.offset(ref) + field) >> 2];
  }

  setI32(ref: Ref, field: number, value: number): void {
    this.pages.segment(ref).i32[(this.pages.offset(ref) + field) >> 2] = value;
  }

  f64(ref: Ref, field: number): number {
    return this.pages.segment(ref).f64[(this.pages.offset(ref) + field) >> 3];
  }

  setF64(ref: Ref, field: number, value: number): void {
    this.pages.segment(ref).f64[(this.pages.offset(ref) + field) >> 3] = value;
  }

  flags(ref: Ref): number {
    return this.u8(ref, Field.flags);
  }

  slotsPerPage(ref: Ref): number {
    return this.u8(ref, Field.slotsPerPage) & ~IN_QUOTA;
  }

  isInQuota(ref: Ref): boolean {
    return (this.u8(ref, Field.slotsPerPage) & IN_QUOTA) !== 0;
  }

  setInQuota(ref: Ref, isInQuota: boolean): void {
    this.setU8(ref, Field.slotsPerPage, this.slotsPerPage(ref) | (isInQuota ? IN_QUOTA : 0));
  }

  ghostEndMs(ref: Ref): number {
    return this.startMs + this.pages.segment(ref).f32[(this.pages.offset(ref) + Field.ghostEndMs) >> 2];
  }

  /** Kept in four bytes, and rounded up: a ghost may stay too long (seconds, after a year), but never too short. */
  setGhostEndMs(ref: Ref, endMs: number): void {
    const sinceStartMs = Math.max(0, endMs - this.startMs);
    const roundedMs = Math.fround(sinceStartMs) < sinceStartMs ? sinceStartMs * (1 + 2 ** -23) : sinceStartMs;
    this.pages.segment(ref).f32[(this.pages.offset(ref) + Field.ghostEndMs) >> 2] = roundedMs;
  }

  shape(id: string, meta: Uint8Array | undefined, size: number): Shape {
    if (id.length > ID_LENGTH_MAX) throw new RangeError(`an id may have at most ${ID_LENGTH_MAX} characters`);
    const { pages } = this;
    let flags = isWide(id) ? WIDE_ID : 0;
    const labelBytes = idBytesOf(id.length, flags) + (meta ? meta.length : 0);
    let slotBytes = HEADER_BYTES + labelBytes + size;
    let labelInSlot = true;
    let chainedBytes = 0;
    if (!meta && slotBytes <= pages.pageBytes) flags |= TAIL_IN_SLOT;
    else {
      flags |= EXTENDED;
      labelInSlot = EXTENDED_HEADER_BYTES + labelBytes <= pages.pageBytes;
      slotBytes = EXTENDED_HEADER_BYTES + (labelInSlot ? labelBytes : 0);
      chainedBytes = size;
      const tailBytes = size % pages.pageBytes;
      if (slotBytes + tailBytes <= pages.pageBytes) {
        flags |= TAIL_IN_SLOT;
        slotBytes += tailBytes;
        chainedBytes -= tailBytes;
      }
    }
    const slotsPerPage = this.slabs.slotsPerPage(slotBytes);
    const costBytes = this.cost(slotsPerPage, 0, labelInSlot ? 0 : labelBytes, chainedBytes);
    const shape = { flags, slotsPerPage, piecesPerPage: 0, labelInSlot, size, chainedBytes, costBytes };
    if (slotsPerPage <= PIECED_SLOTS_PER_PAGE_MAX) this.addPieceIfCheaper(shape, labelBytes);
    return shape;
  }

  costBytes(ref: Ref): number {
    const slotsPerPage = this.slotsPerPage(ref);
    if (!(this.flags(ref) & EXTENDED)) return this.cost(slotsPerPage, 0, 0, 0);
    const chainedLabelBytes = this.labelChain(ref) === NONE ? 0 : this.labelBytes(ref);
    return this.cost(slotsPerPage, this.piecesPerPage(ref), chainedLabelBytes, this.chainedBytes(ref));
  }

  /** Writes all that the shape describes. The value's tail is the last bytes of `valueEnd`. */
  writeBody(
    ref: Ref,
    shape: Shape,
    id: string,
    meta: Uint8Array | undefined,
    valueChain: Ref,
    valueEnd: Uint8Array | undefined,
  ): void {
    const { bytes } = this.pages.segment(ref);
    if (shape.flags & EXTENDED) this.setU8(ref, Field.piecesPerPage, shape.piecesPerPage);
    let at = this.bodyOffset(ref, shape.flags);
    const labelBytes = idBytesOf(id.length, shape.flags) + (meta ? meta.length : 0);
    let labelChain = NONE;
    if (shape.labelInSlot) {
      writeLabel(id, shape.flags, meta, bytes, at);
      at += labelBytes;
    } else {
      const label = Buffer.allocUnsafe(labelBytes);
      writeLabel(id, shape.flags, meta, label, 0);
      labelChain = this.pages.writeChain(label, labelBytes);
    }
    let tailBytes = shape.size - shape.chainedBytes;
    if (valueEnd && shape.piecesPerPage > 0) {
      this.pieces.write(ref, shape.piecesPerPage, valueEnd, valueEnd.length - tailBytes);
      tailBytes -= this.pieces.capacity(shape.piecesPerPage);
    }
    if (valueEnd) copyBytes(valueEnd, valueEnd.length - tailBytes, bytes, at, tailBytes);
    this.setI32(ref, Field.size, shape.size);
    this.setU16(ref, Field.idLength, id.length);
    this.setU8(ref, Field.slotsPerPage, shape.slotsPerPage);
    if (shape.flags & EXTENDED) {
      this.setI32(ref, Field.metaBytes, meta ? meta.length : -1);
      this.setI32(ref, Field.valueChain, valueChain);
      this.setI32(ref, Field.labelChain, labelChain);
    }
  }

  freePiece(ref: Ref): void {
    const piecesPerPage = this.piecesPerPage(ref);
    if (piecesPerPage > 0) this.pieces.free(ref, piecesPerPage);
  }

  /** To be called with the new address of a record. */
  moved(ref: Ref): void {
    if (this.piecesPerPage(ref) > 0) this.pieces.ownerMoved(ref);
  }

  hasId(ref: Ref, id: string): boolean {
    if (this.u16(ref, Field.idLength) !== id.length) return false;
    if (this.labelChain(ref) !== NONE) return this.id(ref) === id;
    const flags = this.flags(ref);
    const segment = this.pages.segment(ref);
    const at = this.bodyOffset(ref, flags);
    if (flags & WIDE_ID) {
      const { u16 } = segment;
      for (let index = 0; index < id.length; index++) if (u16[(at >> 1) + index] !== id.charCodeAt(index)) return false;
    } else {
      const { bytes } = segment;
      for (let index = 0; index < id.length; index++) if (bytes[at + index] !== id.charCodeAt(index)) return false;
    }
    return true;
  }

  hasListedId(ref: Ref, ids: IdList, index: number): boolean {
    const { bytes, u16 } = this.pages.segment(ref);
    const offset = this.pages.offset(ref);
    const { prefix, source } = ids;
    const start = ids.starts[index];
    const end = ids.ends[index];
    if (bytes[offset + Field.flags] & (WIDE_ID | EXTENDED)) return this.hasId(ref, ids.id(index));
    const idLength = u16[(offset + Field.idLength) >> 1];
    if (idLength < prefix.length) return false;
    let at = offset + HEADER_BYTES;
    for (let unit = 0; unit < prefix.length; unit++) if (bytes[at++] !== prefix.charCodeAt(unit)) return false;
    if (start === end) return spells(ids.key(index), bytes, at, offset + HEADER_BYTES + idLength);
    if (idLength !== prefix.length + end - start) return false;
    for (let from = start; from < end; from++) if (bytes[at++] !== source[from]) return false;
    return true;
  }

  id(ref: Ref): string {
    return this.readLabel(ref, 0, this.idBytes(ref)).toString(this.flags(ref) & WIDE_ID ? 'utf16le' : 'latin1');
  }

  /** The same as `tenantOf` the id, but it seldom has to read all of that. */
  tenant(ref: Ref): string {
    const { bytes } = this.pages.segment(ref);
    const flags = bytes[this.pages.offset(ref) + Field.flags];
    if (!(flags & WIDE_ID) && (!(flags & EXTENDED) || this.labelChain(ref) === NONE)) {
      const start = this.bodyOffset(ref, flags);
      if (endsTenant(bytes[start + 1])) return DEFAULT_TENANT;
      const { lastTenant } = this;
      const lastEnd = start + 1 + lastTenant.length;
      if (spells(lastTenant, bytes, start + 1, lastEnd) && endsTenant(bytes[lastEnd])) return lastTenant;
      const end = start + this.u16(ref, Field.idLength);
      let at = start + 1;
      let hash = 0;
      while (at < end && !endsTenant(bytes[at])) hash = hashStep(hash, bytes[at++]);
      const cell = (hash >>> 8) % TENANTS_KEPT;
      if (!spells(this.tenants[cell], bytes, start + 1, at)) {
        this.tenants[cell] = this.readLabel(ref, 1, at - start).toString('latin1');
      }
      this.lastTenant = this.tenants[cell];
      return this.lastTenant;
    }
    return tenantOf(this.id(ref));
  }

  meta(ref: Ref): Uint8Array | undefined {
    if (!(this.flags(ref) & EXTENDED) || this.i32(ref, Field.metaBytes) < 0) return undefined;
    return this.readLabel(ref, this.idBytes(ref), this.labelBytes(ref));
  }

  /** A copy of the value from `start`, which is 0 or the end of its chain. */
  value(ref: Ref, start: number): Uint8Array {
    const size = this.i32(ref, Field.size);
    const chainedBytes = this.chainedBytes(ref);
    const value = Buffer.allocUnsafe(size - start);
    if (start < chainedBytes) this.pages.readChain(this.valueChain(ref), start, chainedBytes, value);
    const labelBytes = this.labelChain(ref) === NONE ? this.labelBytes(ref) : 0;
    const piecesPerPage = this.piecesPerPage(ref);
    if (piecesPerPage > 0) this.pieces.read(ref, piecesPerPage, value, chainedBytes - start);
    const restStart = chainedBytes + this.pieces.capacity(piecesPerPage);
    const restAt = this.bodyOffset(ref, this.flags(ref)) + labelBytes;
    copyBytes(this.pages.segment(ref).bytes, restAt, value, restStart - start, size - restStart);
    return value;
  }

  /** Where the value starts in the record's segment; -1 if it is not all in the slot. */
  valueOffset(ref: Ref): number {
    if (this.chainedBytes(ref) > 0 || this.piecesPerPage(ref) > 0 || this.labelChain(ref) !== NONE) return -1;
    return this.bodyOffset(ref, this.flags(ref)) + this.labelBytes(ref);
  }

  chainedBytes(ref: Ref): number {
    const flags = this.flags(ref);
    if (!(flags & EXTENDED)) return 0;
    const size = this.i32(ref, Field.size);
    return flags & TAIL_IN_SLOT ? size - (size % this.pages.pageBytes) : size;
  }

  valueChain(ref: Ref): Ref {
    return this.flags(ref) & EXTENDED ? this.i32(ref, Field.valueChain) : NONE;
  }

  labelChain(ref: Ref): Ref {
    return this.flags(ref) & EXTENDED ? this.i32(ref, Field.labelChain) : NONE;
  }

  private piecesPerPage(ref: Ref): number {
    return this.flags(ref) & EXTENDED ? this.u8(ref, Field.piecesPerPage) : 0;
  }

  /** Where the header ends, in bytes from the start of the segment. */
  private bodyOffset(ref: Ref, flags: number): number {
    const offset = this.pages.offset(ref);
    if (!(flags & EXTENDED)) return offset + HEADER_BYTES;
    return offset + (this.u8(ref, Field.piecesPerPage) > 0 ? PIECED_HEADER_BYTES : EXTENDED_HEADER_BYTES);
  }

  private addPieceIfCheaper(shape: Shape, labelBytes: number): void {
    const slotLabelBytes = shape.labelInSlot ? labelBytes : 0;
    for (const piecesPerPage of PIECES_PER_PAGE) {
      const restBytes = shape.size - shape.chainedBytes - this.pieces.capacity(piecesPerPage);
      if (restBytes < 0) continue;
      const slotsPerPage = this.slabs.slotsPerPage(PIECED_HEADER_BYTES + slotLabelBytes + restBytes);
      const costBytes = this.cost(slotsPerPage, piecesPerPage, labelBytes - slotLabelBytes, shape.chainedBytes);
      if (costBytes >= shape.costBytes) continue;
      shape.flags |= EXTENDED;
      shape.slotsPerPage = slotsPerPage;
      shape.piecesPerPage = piecesPerPage;
      shape.costBytes = costBytes;
    }
  }

  private cost(
    slotsPerPage: number,
    piecesPerPage: number,
    chainedLabelBytes: number,
    chainedValueBytes: number,
  ): number {
    const { pages } = this;
    let slotBytes = Math.ceil(pages.pageBytes / slotsPerPage);
    if (piecesPerPage > 0) slotBytes += Math.ceil(pages.pageBytes / piecesPerPage);
    return BOOKKEEPING_BYTES + slotBytes + pages.roundUp(chainedLabelBytes) + pages.roundUp(chainedValueBytes);
  }

  private idBytes(ref: Ref): number {
    return idBytesOf(this.u16(ref, Field.idLength), this.flags(ref));
  }

  private labelBytes(ref: Ref): number {
    return this.idBytes(ref) + (this.flags(ref) & EXTENDED ? Math.max(0, this.i32(ref, Field.metaBytes)) : 0);
  }

  private readLabel(ref: Ref, start: number, end: number): Buffer {
    const part = Buffer.allocUnsafe(end - start);
    const chain = this.labelChain(ref);
    const at = this.bodyOffset(ref, this.flags(ref));
    if (chain === NONE) copyBytes(this.pages.segment(ref).bytes, at + start, part, 0, part.length);
    else this.pages.readChain(chain, start, end, part);
    return part;
  }
}
