import { BAR_MS } from '../limits.js';

/** A client gets a strike for each whole period of this length in which it keeps a change waiting. */
export const STRIKE_MS = 20;
/** So it may delay changes by 200 ms at once, and by 2% of the time for good. */
const STRIKES_MAX = 10;
const STRIKE_FADES_IN_MS = 1000;
export const BAR_MS_MAX = 32_000;
/** Each time that a client goes this long with no bar, its next one is halved. */
const BAR_HALVES_IN_MS = 10_000;

/** Bars a client that keeps making changes wait from getting grants, for twice as long each time. */
export class Penalty {
  private strikes = 0;
  private struckAtMs = 0;
  private barredUntilMs = -Infinity;
  private lastBarMs = 0;

  constructor(private readonly onBar: () => void) {}

  isBarred(nowMs: number): boolean {
    return nowMs < this.barredUntilMs;
  }

  strike(nowMs: number): void {
    if (this.isBarred(nowMs)) return;
    this.strikes = Math.max(0, this.strikes - (nowMs - this.struckAtMs) / STRIKE_FADES_IN_MS) + 1;
    this.struckAtMs = nowMs;
    if (this.strikes > STRIKES_MAX) this.bar(nowMs);
  }

  /** One stall can hold up many changes, so what happens during a bar does not lengthen it. */
  bar(nowMs: number): void {
    if (this.isBarred(nowMs)) return;
    const halvings = Math.floor((nowMs - this.barredUntilMs) / BAR_HALVES_IN_MS);
    this.lastBarMs = Math.min(BAR_MS_MAX, Math.max(BAR_MS, (2 * this.lastBarMs) / 2 ** halvings));
    this.barredUntilMs = nowMs + this.lastBarMs;
    this.strikes = 0;
    this.onBar();
  }
}
