import type { Runtime } from '../../base/runtime.js';

/** Tells one client to drop some keys. It is open until the client confirms that, or the grant that it had runs out. */
export class Notice {
  readonly ids: string[] = [];
  readonly onEnd: (() => void)[] = [];
  cancelTimer: (() => void) | undefined;

  constructor(readonly untilMs: number) {}

  /** A change waits for it. None does if the keys were recalled only to make room. */
  get isAwaited(): boolean {
    return this.onEnd.length > 0;
  }
}

/** The open notices, and the changes that wait for them. */
export class Notices {
  /** See `NearCounts`. */
  readonly counts = { waits: 0, timeouts: 0, bars: 0 };
  private readonly open = new Set<Notice>();
  private readonly byId = new Map<string, Notice[]>();

  constructor(private readonly runtime: Runtime) {}

  get isEmpty(): boolean {
    return this.open.size === 0;
  }

  begin(untilMs: number, onTimeout: () => void): Notice {
    const notice = new Notice(untilMs);
    const check = (): void => {
      // A timer may fire a little early.
      const leftMs = untilMs - this.runtime.nowMs();
      if (leftMs > 0) notice.cancelTimer = this.runtime.after(Math.ceil(leftMs), check);
      // A confirmation that came while this process was busy is handled first.
      else this.runtime.soon(expire);
    };
    const expire = (): void => {
      if (!this.open.has(notice)) return;
      this.counts.timeouts++;
      onTimeout();
      this.end(notice);
    };
    this.open.add(notice);
    check();
    return notice;
  }

  add(notice: Notice, id: string): void {
    notice.ids.push(id);
    if (!this.byId.get(id)?.push(notice)) this.byId.set(id, [notice]);
  }

  end(notice: Notice): void {
    if (!this.open.delete(notice)) return;
    notice.cancelTimer?.();
    for (const id of notice.ids) {
      const others = this.byId.get(id)?.filter((each) => each !== notice);
      if (others?.length) this.byId.set(id, others);
      else this.byId.delete(id);
    }
    for (const action of notice.onEnd) action();
  }

  /**
   * Resolves when the notices that are open now for these keys, or without any for all keys, have ended. Undefined if
   * there are none. It does not matter which change opened them. Write 1 ends the holding and opens a notice. Write 2
   * finds no holding, but the client may still serve the old value, so write 2 waits for that notice too.
   */
  ended(ids?: readonly string[]): Promise<void> | undefined {
    const notices = ids ? new Set(ids.flatMap((id) => this.byId.get(id) ?? [])) : this.open;
    let left = notices.size;
    if (left === 0) return undefined;
    this.counts.waits++;
    return new Promise((resolve) => {
      for (const notice of notices) notice.onEnd.push(() => --left === 0 && resolve());
    });
  }
}
