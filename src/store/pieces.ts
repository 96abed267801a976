// A slot of more than half a page takes a whole one, and one of more than a third takes half. So the start of a long
// tail goes into a piece, a second slot that it fills exactly, and the rest fits a smaller and closer size class.

import { Field } from './layout.js';
import { NONE, type Pages, type Ref } from './pages.js';
import { Slabs } from './slabs.js';

/** A piece begins with the address of its record. */
const OWNER_BYTES = 4;
/** The size classes of pieces. */
export const PIECES_PER_PAGE = [2, 3, 4];

export class Pieces {
  private readonly slabs: Slabs;

  constructor(private readonly pages: Pages) {
    this.slabs = new Slabs(pages);
  }

  /** The bytes of a value that a piece of this class holds. */
  capacity(piecesPerPage: number): number {
    if (piecesPerPage === 0) return 0;
    const { pageBytes, unitShift } = this.pages;
    return ((((pageBytes >> unitShift) / piecesPerPage) | 0) << unitShift) - OWNER_BYTES;
  }

  /** Gives the record a piece, filled from `source` at `from`. */
  write(owner: Ref, piecesPerPage: number, source: Uint8Array, from: number): void {
    const piece = this.slabs.allocate(piecesPerPage);
    const part = source.subarray(from, from + this.capacity(piecesPerPage));
    this.pages.segment(piece).bytes.set(part, this.pages.offset(piece) + OWNER_BYTES);
    this.setWord(piece, 0, owner);
    this.setWord(owner, Field.piece, piece);
  }

  read(owner: Ref, piecesPerPage: number, target: Uint8Array, to: number): void {
    const piece = this.word(owner, Field.piece);
    const from = this.pages.offset(piece) + OWNER_BYTES;
    target.set(this.pages.segment(piece).bytes.subarray(from, from + this.capacity(piecesPerPage)), to);
  }

  free(owner: Ref, piecesPerPage: number): void {
    const piece = this.word(owner, Field.piece);
    if (this.slabs.free(piece, piecesPerPage) !== NONE) this.setWord(this.word(piece, 0), Field.piece, piece);
  }

  ownerMoved(owner: Ref): void {
    this.setWord(this.word(owner, Field.piece), 0, owner);
  }

  private word(ref: Ref, field: number): number {
    return this.pages.segment(ref).i32[(this.pages.offset(ref) + field) >> 2];
  }

  private setWord(ref: Ref, field: number, value: number): void {
    this.pages.segment(ref).i32[(this.pages.offset(ref) + field) >> 2] = value;
  }
}
