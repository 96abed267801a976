import type { Runtime } from '../../base/runtime.js';
import type { Link, NodeMessage } from './messages.js';
import type { Notice, Notices } from './notices.js';
import { Penalty, STRIKE_MS } from './penalty.js';

/** If the keys in one message would be longer, the client is told to drop all instead. */
const DROPPED_CHARACTERS_MAX = 64 * 1024;

/** One near client's connection: its grant, and what it has yet to be told or to confirm. */
export class Session {
  /** The ids that it holds, the least recently used first. */
  readonly ids = new Set<string>();
  /** What tracking them takes. */
  bytes = 0;
  isOpen = true;
  grantedUntilMs = -Infinity;
  private readonly penalty = new Penalty(() => this.notices.counts.bars++);
  private isCheckPlanned = false;
  /** It got a strike for a notice, and has confirmed none since. */
  private isLate = false;
  private unsent: { drop: string[] | 'all'; characters: number; notice: Notice | undefined } | undefined;
  /** By number, oldest first. */
  private readonly unconfirmed = new Map<number, Notice>();
  private lastNumber = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly notices: Notices,
    private readonly link: Link,
    readonly tenant: string,
    /** What comes before a key in its id. */
    readonly prefix: string,
    /** It may hold only the keys that start with this. */
    readonly keyPrefix?: string,
  ) {}

  /** It is about to be told to drop everything, and so none of its keys may stay tracked. */
  get isOverrun(): boolean {
    return (this.unsent?.characters ?? 0) > DROPPED_CHARACTERS_MAX;
  }

  /** The client counts from when it asked, so its grant ends before this one. */
  grant(lengthMs: number, nowMs: number): void {
    const grant = this.penalty.isBarred(nowMs) ? 0 : Math.max(0, Math.floor(lengthMs));
    // A notice lasts as long as the grant that it began under, so it must leave before a longer one does.
    this.flush();
    this.grantedUntilMs = Math.max(this.grantedUntilMs, nowMs + grant);
    this.send({ grant });
  }

  /** The drops of one turn share a message. A client with no grant is told too, but nothing waits for it. */
  drop(id: string, nowMs: number): void {
    const unsent = this.nextMessage();
    if (nowMs < this.grantedUntilMs) {
      unsent.notice ??= this.notices.begin(this.grantedUntilMs, () => this.onTimeout());
      this.notices.add(unsent.notice, id);
    }
    if (unsent.drop === 'all') return;
    unsent.drop.push(id.slice(this.prefix.length));
    unsent.characters += id.length;
  }

  /** The caller also calls `drop` for each held id in this turn, since only that makes changes wait. */
  dropAll(): void {
    Object.assign(this.nextMessage(), { drop: 'all', characters: 0 });
  }

  heard(upTo: number): void {
    for (const [number, notice] of this.unconfirmed) {
      if (number > upTo) return;
      this.unconfirmed.delete(number);
      this.isLate = false;
      this.notices.end(notice);
    }
  }

  /** The client has given its grant back. */
  leave(): void {
    this.flush();
    this.grantedUntilMs = -Infinity;
    this.heard(Infinity);
  }

  send(message: NodeMessage): void {
    this.flush();
    if (this.isOpen) this.link.send(message);
  }

  close(reason: string): void {
    if (!this.isOpen) return;
    this.flush();
    this.isOpen = false;
    this.link.close(reason);
  }

  /** A grant that was about to end anyway may run out before even a quick client confirms. That is no fault of its. */
  private onTimeout(): void {
    const nowMs = this.runtime.nowMs();
    if (this.isLate) this.penalty.bar(nowMs);
    for (const [number, { untilMs }] of this.unconfirmed) if (untilMs <= nowMs) this.unconfirmed.delete(number);
  }

  /** It counts checks and not time, so that a stall of this node is not held against the client. */
  private planCheck(): void {
    if (this.isCheckPlanned || this.unconfirmed.size === 0) return;
    this.isCheckPlanned = true;
    const sentUpTo = this.lastNumber;
    // A confirmation that came while this process was busy is handled first.
    this.runtime.after(STRIKE_MS, () => this.runtime.soon(() => this.check(sentUpTo)));
  }

  private check(sentUpTo: number): void {
    this.isCheckPlanned = false;
    this.isLate = [...this.unconfirmed].some(([number, notice]) => number <= sentUpTo && notice.isAwaited);
    if (this.isLate) this.penalty.strike(this.runtime.nowMs());
    this.planCheck();
  }

  private nextMessage(): NonNullable<Session['unsent']> {
    if (!this.unsent) this.runtime.soon(() => this.flush());
    this.unsent ??= { drop: [], characters: 0, notice: undefined };
    return this.unsent;
  }

  private flush(): void {
    if (!this.unsent) return;
    const { drop, notice } = this.unsent;
    this.unsent = undefined;
    if (notice) this.unconfirmed.set(++this.lastNumber, notice);
    if (this.isOpen) this.link.send(notice ? { drop, notice: this.lastNumber } : { drop });
    this.planCheck();
  }
}
