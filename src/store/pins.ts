import type { Budget } from './budget.js';
import { NONE, type Pages, type Ref } from './pages.js';

interface Pin {
  bytes: number;
  readers: number;
  /** Its record has gone, so the last reader frees it. */
  orphaned: boolean;
}

/** Keeps the chains that are being read from being reused. */
export class Pins {
  private readonly pins = new Map<Ref, Pin>();

  constructor(
    private readonly pages: Pages,
    private readonly budget: Budget,
  ) {}

  pin(chain: Ref, chainedBytes: number): void {
    if (chain === NONE) return;
    const pin = this.pins.get(chain);
    if (pin) pin.readers++;
    else {
      const bytes = this.pages.roundUp(chainedBytes);
      this.pins.set(chain, { bytes, readers: 1, orphaned: false });
      this.budget.transferBytes += bytes;
    }
  }

  unpin(chain: Ref): void {
    const pin = this.pins.get(chain);
    if (!pin || --pin.readers > 0) return;
    this.pins.delete(chain);
    this.budget.transferBytes -= pin.bytes;
    if (!pin.orphaned) return;
    this.budget.usedBytes -= pin.bytes;
    this.pages.freeChain(chain);
  }

  /** Frees the chain of a record that goes, or keeps it, and counts it, for its readers. */
  freeWhenUnread(chain: Ref): void {
    if (chain === NONE) return;
    const pin = this.pins.get(chain);
    if (pin) {
      pin.orphaned = true;
      this.budget.usedBytes += pin.bytes;
    } else this.pages.freeChain(chain);
  }
}
