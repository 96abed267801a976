import { NONE, type Pages, type Ref } from './pages.js';

interface Slab {
  slotUnits: number;
  /** The one page that may have free slots. It links to the full ones. */
  lastPage: Ref;
  lastPageSlots: number;
}

/**
 * Cuts pages into slots. A size class is named by its number of slots per page. Freeing a slot moves the class's last
 * slot into the hole, so a class never has more than one partly used page, and pages go back to the pool at once.
 */
export class Slabs {
  private readonly slabs: (Slab | undefined)[] = [];

  constructor(private readonly pages: Pages) {}

  /** `bytes` is at most a page. */
  slotsPerPage(bytes: number): number {
    const { pageBytes, unitShift } = this.pages;
    return ((pageBytes >> unitShift) / (((bytes - 1) >> unitShift) + 1)) | 0;
  }

  allocate(slotsPerPage: number): Ref {
    const slab = this.slab(slotsPerPage);
    if (slab.lastPageSlots === slotsPerPage) {
      const page = this.pages.take();
      this.pages.link(page, slab.lastPage);
      slab.lastPage = page;
      slab.lastPageSlots = 0;
    }
    return slab.lastPage + slab.lastPageSlots++ * slab.slotUnits;
  }

  /** Returns the former address of the slot that now lies at `slot`, or NONE if nothing moved. */
  free(slot: Ref, slotsPerPage: number): Ref {
    const { pages } = this;
    const slab = this.slab(slotsPerPage);
    const last = slab.lastPage + --slab.lastPageSlots * slab.slotUnits;
    if (last !== slot) {
      const source = pages.segment(last).i32;
      const target = pages.segment(slot).i32;
      const from = pages.offset(last) >> 2;
      const to = pages.offset(slot) >> 2;
      const words = slab.slotUnits << (pages.unitShift - 2);
      for (let word = 0; word < words; word++) target[to + word] = source[from + word];
    }
    if (slab.lastPageSlots === 0) {
      const emptied = slab.lastPage;
      slab.lastPage = pages.next(emptied);
      slab.lastPageSlots = slotsPerPage;
      pages.link(emptied, NONE);
      pages.freeChain(emptied);
    }
    return last === slot ? NONE : last;
  }

  private slab(slotsPerPage: number): Slab {
    this.slabs[slotsPerPage] ??= {
      slotUnits: ((this.pages.pageBytes >> this.pages.unitShift) / slotsPerPage) | 0,
      lastPage: NONE,
      lastPageSlots: slotsPerPage,
    };
    return this.slabs[slotsPerPage];
  }
}
