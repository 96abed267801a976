import { type Linked, List } from '../../base/list.js';
import type { Runtime } from '../../base/runtime.js';
import type { Membership } from '../../cluster/membership.js';
import type { Placement } from '../../cluster/placement.js';
import type { Member } from '../../cluster/types.js';
import { BAR_MS, GHOST_MS, GRANT_MS, OWNER_PATIENCE_MS } from '../limits.js';

/** How often a wait for an owner is looked at. */
const CHECK_MS = 5;
/** Of the missed ids that one grant lists. Past this, the grant starts a new term instead. */
const MISSED_CHARACTERS_MAX = 32 * 1024;

/** A grant as it is sent. `missed` ends with the key that has the number `missedUpTo`. */
export type Granted = [term: number, missedUpTo: number, missed: string[]];

/** A change that has its majority, and waits for one more owner. */
export interface Wait extends Linked<Wait> {
  readonly sinceMs: number;
  /** The owner is late. It may be called again. */
  onLate(): void;
  /** The owner's grant has run out. */
  onPassedOver(): void;
}

/** What this node has promised one member, in one view: "until then, I acknowledge nothing without you". */
export class Grant {
  untilMs = -Infinity;
  /** Until then, the member's near clients may be serving under it. */
  lentUntilMs = -Infinity;
  private term = 0;
  /** No grant has named the term yet, so it covers whatever else is missed until one does. */
  private isTermNew = false;
  /** Keys that were acknowledged without the member, which has yet to say that it has heard of them. */
  private missed: string[] = [];
  private missedUpTo = 0;
  private missedCharacters = 0;
  private barredUntilMs = -Infinity;
  /** Oldest first. */
  private readonly waits = new List<Wait>();
  private isCheckPlanned = false;

  constructor(private readonly runtime: Runtime) {}

  /** Null if it is refused. The member has heard of the missed keys up to `heardUpTo`. */
  renew(nowMs: number, heardUpTo: number, lends: boolean): Granted | null {
    const oldest = this.waits.first;
    if (nowMs < this.barredUntilMs || (oldest && nowMs - oldest.sinceMs > OWNER_PATIENCE_MS)) return null;
    this.untilMs = nowMs + GRANT_MS;
    if (lends) this.lentUntilMs = this.untilMs;
    this.isTermNew = false;
    const heard = this.missed.splice(0, this.missed.length - (this.missedUpTo - heardUpTo));
    for (const id of heard) this.missedCharacters -= id.length;
    return [this.term, this.missedUpTo, [...this.missed]];
  }

  /** Whether a change may be acknowledged without the member at once. If so, the member has been passed over. */
  passOver(nowMs: number, ids?: () => readonly string[]): boolean {
    if (nowMs < this.untilMs) return false;
    if (ids && !this.isTermNew) this.list(ids());
    else this.newTerm();
    return true;
  }

  /** The member learns of it with its next grant, and then trusts none of its copies. */
  newTerm(): void {
    if (this.isTermNew) return;
    this.term++;
    this.isTermNew = true;
    this.missed = [];
    this.missedCharacters = 0;
  }

  /** A few writes before the first read after a lull must not cost the member all its confirmations. */
  private list(ids: readonly string[]): void {
    for (const id of ids) {
      this.missed.push(id);
      this.missedCharacters += id.length;
    }
    this.missedUpTo += ids.length;
    if (this.missedCharacters > MISSED_CHARACTERS_MAX) this.newTerm();
  }

  addWait(wait: Wait): void {
    this.waits.add(wait);
    this.planCheck();
  }

  removeWait(wait: Wait): void {
    if (this.waits.has(wait)) this.waits.remove(wait);
  }

  private planCheck(): void {
    if (this.isCheckPlanned || this.waits.length === 0) return;
    this.isCheckPlanned = true;
    // Replies that came while this process was busy are handled first.
    this.runtime.after(CHECK_MS, () => this.runtime.soon(() => this.check()));
  }

  private check(): void {
    const nowMs = this.runtime.nowMs();
    const waits = this.waits.toArray();
    this.isCheckPlanned = false;
    if (waits.length > 0 && this.passOver(nowMs)) {
      if (nowMs - waits[0].sinceMs > OWNER_PATIENCE_MS) this.barredUntilMs = nowMs + BAR_MS;
      for (const wait of waits) this.waits.remove(wait);
      for (const wait of waits) wait.onPassedOver();
    } else for (const wait of waits) if (nowMs - wait.sinceMs > OWNER_PATIENCE_MS) wait.onLate();
    this.planCheck();
  }
}

/** The grants that this node gives. */
export class Grantor {
  private readonly byView = new WeakMap<Placement, Grant[]>();
  /** No grants are given in this view until then. The next view has an epoch of its own, and need not wait. */
  private paused: { placement: Placement | undefined; untilMs: number } | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly membership: Membership,
  ) {}

  grantOf(placement: Placement, member: Member): Grant {
    return this.grantsIn(placement)[placement.view.members.indexOf(member)];
  }

  /** For the member at this index of the present view. Null is a refusal. */
  give(memberIndex: number, heardUpTo: number, lends = false): Granted | null {
    const { placement, hasVoted } = this.membership;
    const nowMs = this.runtime.nowMs();
    if (!placement || hasVoted || (this.paused?.placement === placement && nowMs < this.paused.untilMs)) return null;
    return this.grantsIn(placement)[memberIndex]?.renew(nowMs, heardUpTo, lends) ?? null;
  }

  /** Gives no grant for a while, and tells how long those that it gave still run. */
  pauseGrants(): number {
    const { placement } = this.membership;
    const nowMs = this.runtime.nowMs();
    this.paused = { placement, untilMs: nowMs + GHOST_MS };
    return Math.max(0, ...(placement ? this.grantsIn(placement).map(({ untilMs }) => untilMs - nowMs) : []));
  }

  /**
   * Whether to take a change from X, which is outside the view or of the first release, and so waits for no grant. This
   * owner takes it only once its own grants have ended, and starts a new term. Every local reader needs this owner's
   * grant, so they all drop their confirmations before they serve again.
   */
  admitsUngranted(): boolean {
    if (this.pauseGrants() > 0) return false;
    const { placement } = this.membership;
    if (placement) for (const grant of this.grantsIn(placement)) grant.newTerm();
    return true;
  }

  private grantsIn(placement: Placement): Grant[] {
    let grants = this.byView.get(placement);
    if (!grants) {
      grants = placement.view.members.map(() => new Grant(this.runtime));
      this.byView.set(placement, grants);
    }
    return grants;
  }
}
