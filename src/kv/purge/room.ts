import { UnavailableError } from '../../base/errors.js';
import { type LimitedLog, type Log, limitLog } from '../../base/log.js';
import { FIRST_RELEASE_PROTOCOL, type Network } from '../../cluster/network.js';
import type { Member } from '../../cluster/types.js';
import type { Context } from '../quorum/attempt.js';

/** The first release merges marks into a wider one at 20,000. It may retire them one sweep later, hence the margin. */
const FIRST_RELEASE_MARKS_MAX = 15_000;
/** One tenant's flood must not stop all purges: a tenant with under 1/64 of the room may go on until it is 125% full. */
const SMALL_TENANT_SHARE = 1 / 64;
const SMALL_TENANTS_UP_TO = 1.25;
/** Shares of the room. The warning comes a little before an absent member is removed. */
const WARN_FROM_SHARE = 0.45;
const RUNNING_OUT_SHARE = 0.5;

/** Says whether this node may make another mark. */
export class MarkRoom {
  private readonly warn: LimitedLog;
  /** The network knows the protocol of a peer only while it is connected. */
  private upgraded = new Set<number>();

  constructor(
    private readonly node: Context,
    private readonly network: Network,
    log: Log,
    private readonly maxBytes: number,
  ) {
    this.warn = limitLog(log, 'warn', node.runtime, { lines: 2, perMs: 10_000 });
  }

  /** 1 when it is full. */
  get usedShare(): number {
    const { bytes, known } = this.node.replica.marks;
    return Math.max(bytes / this.maxBytes, this.mayHaveFirstRelease ? known.size / FIRST_RELEASE_MARKS_MAX : 0);
  }

  /** If so, an absent member is removed. It comes back empty, so no mark need wait for it. */
  get isRunningOut(): boolean {
    return this.usedShare >= RUNNING_OUT_SHARE;
  }

  get mayHaveFirstRelease(): boolean {
    return !this.members.every((member) => this.isUpgraded(member));
  }

  get absent(): Member[] {
    return this.members.filter((member) => !this.node.membership.isReachable(member));
  }

  noteProtocols(): void {
    const upgraded = this.members.filter((member) => this.isUpgraded(member));
    this.upgraded = new Set(upgraded.map(({ incarnation }) => incarnation));
  }

  /** Throws unless a mark of this name fits. */
  check(name: string): void {
    const { marks } = this.node.replica;
    const shareMax = marks.bytesBeside(name) < this.maxBytes * SMALL_TENANT_SHARE ? SMALL_TENANTS_UP_TO : 1;
    if (marks.known.has(name)) return;
    const isFull = this.usedShare >= shareMax;
    const waitsFor = this.absent.map(({ id }) => id);
    const fields = { marks: marks.known.size, waitsFor };
    if (waitsFor.length > 0 && this.usedShare >= WARN_FROM_SHARE) {
      this.warn(fields, 'purge marks wait for absent members, which will be removed if they stay away', 'absent');
    }
    if (!isFull) return;
    this.warn(fields, 'refusing purges: too many are still remembered', 'full');
    const until = waitsFor.length > 0 ? `until ${waitsFor.join(', ')} answers or is removed` : 'for about 80 s each';
    throw new UnavailableError(
      `too many different purges: ${marks.known.size} are remembered ${until}; try again later`,
    );
  }

  private get members(): readonly Member[] {
    return this.node.membership.placement?.view.members ?? [];
  }

  private isUpgraded(member: Member): boolean {
    if (this.upgraded.has(member.incarnation)) return true;
    return this.node.membership.isReachable(member) && this.network.protocolOf(member.address) > FIRST_RELEASE_PROTOCOL;
  }
}
