/** Watches whether some work keeps within a share of all time. It may run ahead of that share by `slackMs`. */
export class TimeShare {
  private aheadMs = 0;
  private lastEndMs = Number.NEGATIVE_INFINITY;

  constructor(private readonly limit: { share: number; slackMs: number }) {}

  /** Counts one piece of the work. */
  allows(startMs: number, endMs: number): boolean {
    const { share, slackMs } = this.limit;
    this.aheadMs = Math.max(0, this.aheadMs - (startMs - this.lastEndMs) * share) + (endMs - startMs) * (1 - share);
    this.lastEndMs = endMs;
    return this.aheadMs <= slackMs;
  }
}
