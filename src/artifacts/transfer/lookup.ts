import type { Member } from '../../cluster/types.js';
import { compareEditions } from '../tiers/copies.js';
import type { ArtifactContext } from './context.js';
import { toWire, type WireRecord } from './messages.js';
import { SLOW_MS } from './peers.js';

const BATCH_IDS_MAX = 256;

/** The newest record that was found, and who holds it. */
export interface Located {
  record: WireRecord;
  isLocal: boolean;
  /** Other nodes, the quickest first. */
  holders: Member[];
}

/** Whether it is a miss if these other nodes hold nothing, and the rest are slow. */
type MissRule = (emptyHanded: readonly Member[]) => boolean;

/** Gathers several nodes' answers about one id. Slow nodes are not waited for, once a record or a miss is known. */
class Search {
  private unanswered: number;
  private slow = 0;
  private isOver = false;
  private readonly emptyHanded: Member[] = [];

  constructor(
    private best: Located | undefined,
    asked: number,
    private readonly isMiss: MissRule,
    private readonly resolve: (best: Located | undefined) => void,
  ) {
    this.unanswered = asked;
  }

  noteSlow(): void {
    this.slow++;
    this.finishIfKnown();
  }

  /** `record` is undefined if the call failed. */
  noteAnswer(member: Member, record: WireRecord | null | undefined, wasSlow: boolean): void {
    if (this.isOver) return;
    this.unanswered--;
    if (wasSlow) this.slow--;
    if (record === null) this.emptyHanded.push(member);
    const order = record && this.best ? compareEditions(record, this.best.record) : 1;
    if (record && order > 0) this.best = { record, isLocal: false, holders: [member] };
    if (record && order === 0 && this.best) {
      this.best.holders.push(member);
      this.best.record.bytes ??= record.bytes;
    }
    this.finishIfKnown();
  }

  private finishIfKnown(): void {
    if (this.isOver || this.unanswered > this.slow) return;
    if (this.unanswered > 0 && !this.best && !this.isMiss(this.emptyHanded)) return;
    this.isOver = true;
    this.resolve(this.best);
  }
}

interface Batch {
  member: Member;
  ids: string[];
  bytesAbove: (number | null)[];
  searches: Search[];
}

/** Finds the newest copy of an artifact. The questions of one turn share one message per peer. */
export class Lookup {
  private readonly filling = new Map<Member['incarnation'], Batch>();
  /**
   * The number of a peer's last batch that is past its time. Until that or a later one ends, the peer is slow.
   * By incarnation, since a node that has restarted must not be passed over for what its earlier run left unanswered.
   */
  private readonly overdue = new Map<Member['incarnation'], number>();
  private batchCount = 0;

  constructor(private readonly context: ArtifactContext) {}

  /**
   * Counts as a use on every node that is asked. With `wantsBytes`, a small artifact comes along if it is not here.
   * A patient look-up waits for slow nodes before it reports a miss. A quick one reports it once half of the owners
   * and half of the members have answered. A copy that only the rest hold is rare, and missing it costs one rebuild.
   */
  async find(id: string, wantsBytes: boolean, mode: 'quick' | 'patient' = 'quick'): Promise<Located | undefined> {
    const { copies, peers, runtime, versions } = this.context;
    const local = copies.stat(id, true);
    let best: Located | undefined = local && { record: toWire(local, runtime.nowMs()), isLocal: true, holders: [] };
    const owners = peers.reachableOwners(id);
    const others = owners.filter((member) => !peers.isSelf(member));
    const isQuick = mode === 'quick';
    best = await this.ask(others, id, best, wantsBytes, (heard) => isQuick && this.isHalfOfOwners(id, heard));
    // After a change of members, or an upload that reached no owner, the only copies can be anywhere. So if the owners
    // have none, or only this node has one and is no owner, every other member is asked.
    const isOnlyStray = best?.isLocal && best.holders.length === 0 && others.length === owners.length;
    if (!best || isOnlyStray) {
      const rest = peers.reachableBesides(owners);
      const unheardMax = (1 + others.length + rest.length) / 2;
      best = await this.ask(rest, id, best, false, (heard) => isQuick && rest.length - heard.length <= unheardMax);
    }
    if (best) versions.observe(best.record.version);
    return best;
  }

  private isHalfOfOwners(id: string, heard: readonly Member[]): boolean {
    const { peers } = this.context;
    const owners = peers.reachableSettledOwners(id);
    const isHeard = (owner: Member): boolean => peers.isSelf(owner) || heard.some((member) => member.id === owner.id);
    return owners.filter(isHeard).length >= owners.length / 2;
  }

  private ask(
    members: Member[],
    id: string,
    known: Located | undefined,
    wantsBytes: boolean,
    isMiss: MissRule,
  ): Promise<Located | undefined> | Located | undefined {
    if (members.length === 0) return known;
    // Only one member is asked for the bytes, so that they do not cross the network several times.
    const carrier = wantsBytes ? members.find(({ incarnation }) => !this.overdue.has(incarnation)) : undefined;
    return new Promise((resolve) => {
      const search = new Search(known, members.length, isMiss, resolve);
      for (const member of members) {
        const batch = this.batchFor(member);
        batch.ids.push(id);
        batch.bytesAbove.push(member === carrier ? (known?.record.version ?? 0) : null);
        batch.searches.push(search);
      }
    });
  }

  private batchFor(member: Member): Batch {
    const filling = this.filling.get(member.incarnation);
    if (filling && filling.ids.length < BATCH_IDS_MAX) return filling;
    const batch: Batch = { member, ids: [], bytesAbove: [], searches: [] };
    this.filling.set(member.incarnation, batch);
    this.context.runtime.soon(() => {
      if (this.filling.get(member.incarnation) === batch) this.filling.delete(member.incarnation);
      void this.send(batch);
    });
    return batch;
  }

  private async send({ member, ids, bytesAbove, searches }: Batch): Promise<void> {
    const { peers, runtime } = this.context;
    const { incarnation } = member;
    const number = ++this.batchCount;
    let isSlow = false;
    let isAnswered = false;
    const noteSlow = (): void => {
      if (isSlow) return;
      isSlow = true;
      for (const search of searches) search.noteSlow();
    };
    if (this.overdue.has(incarnation)) noteSlow();
    // After a pause of this node the timer fires before the reply that came meanwhile is read.
    const cancel = runtime.after(SLOW_MS, () =>
      runtime.soon(() => {
        if (isAnswered) return;
        this.overdue.set(incarnation, number);
        noteSlow();
      }),
    );
    // A node that cannot be asked has no copy that could be served.
    const records = await peers.callOnce(member, 'stat', { ids, bytesAbove }).catch(() => []);
    isAnswered = true;
    cancel();
    if (number >= (this.overdue.get(incarnation) ?? Infinity)) this.overdue.delete(incarnation);
    for (const [index, search] of searches.entries()) search.noteAnswer(member, records[index], isSlow);
  }
}
