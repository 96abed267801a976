import type { Status } from '../membership/status.js';
import type { Membership } from '../membership.js';
import type { SharedTable, TableHost } from '../shared-table.js';
import { LEASE_MS, TICK_MS } from '../timing.js';
import type { Member } from '../types.js';
import { indexIn, majority, type View, votersOf } from '../view.js';
import type { Fact, Observation } from './facts.js';

/** A node that enters a view or wakes from a pause lacks a majority for a moment. */
const CUT_OFF_MS = 2 * TICK_MS;

const missesMember = ({ silent }: Status, member: Member): boolean =>
  silent.some(([incarnation]) => incarnation === member.incarnation);

/** Writes a fact whenever this node's own picture of the members changes. `timeline.ts` merges those of all nodes. */
export class Watcher {
  private view: View | undefined;
  /** The incarnations that this node has noted as down. */
  private readonly down = new Set<number>();
  private served: { formation: string; atMs: number } | undefined;
  private hasMajority = true;
  private checkedRevision = 0;

  constructor(
    private readonly host: TableHost,
    private readonly facts: SharedTable<Fact>,
    private readonly membership: Membership,
  ) {}

  review(): void {
    const { placement, self, isMember, sealed, connected, cutOffMs } = this.membership;
    const [previous, view] = [this.view, placement?.view];
    this.view = view;
    if (self.leaving && isMember) this.note(self, { kind: 'draining' });
    if (view === undefined) {
      // This node may have given its formation up within `CUT_OFF_MS`, before it noted the loss of the majority.
      const wasMember = previous?.members.some(({ address }) => address === self.address);
      if (previous && wasMember && this.served && this.lacksMajorityIn(previous)) this.reviewWithoutMajority(previous);
      return;
    }
    if (view !== previous) {
      if (previous?.formation === view.formation) this.compare(previous, view);
      else this.enterFormation(view);
    }
    if (!isMember || sealed) return;
    if (connected) this.reviewWithMajority(view);
    else if (cutOffMs > CUT_OFF_MS && this.served) this.reviewWithoutMajority(view);
  }

  noteStranded(): void {
    this.note(this.membership.self, { kind: 'stranded' });
  }

  private enterFormation(view: View): void {
    const { self, formedAtMs } = this.membership;
    const { formation } = view;
    // Values are lost only if this formation began after the old one ended, and not if it ran beside it.
    const isSuccessor = this.served && this.served.formation !== formation && formedAtMs > this.served.atMs - LEASE_MS;
    if (isSuccessor && !view.restoredFrom) this.note(self, { kind: 'values-lost', share: 1 }, formation);
    this.down.clear();
    for (const member of view.members) {
      const isNew = view.number === 1 || member.incarnation === self.incarnation;
      if (isNew) this.note(member, { kind: 'entered', formation });
    }
  }

  private compare(previous: View, view: View): void {
    const { formation, members } = view;
    for (const member of previous.members) {
      if (indexIn(members, member) >= 0) continue;
      this.down.delete(member.incarnation);
      const hasLeft = member.leaving && view.removedIn <= previous.number;
      const isReplaced = members.some(({ id }) => id === member.id);
      this.note(member, { kind: 'ended', how: hasLeft ? 'left' : isReplaced ? 'replaced' : 'removed' });
    }
    for (const member of members) {
      if (indexIn(previous.members, member) < 0) this.note(member, { kind: 'entered', formation });
      if (member.leaving) this.note(member, { kind: 'draining' });
    }
    for (const number of new Set(view.resetIn.filter((each) => each > previous.number))) {
      const share = view.resetIn.filter((each) => each === number).length / view.resetIn.length;
      this.note(this.membership.self, { kind: 'values-lost', share }, `${formation} ${number}`);
    }
  }

  private reviewWithMajority(view: View): void {
    const { membership } = this;
    const atMs = this.host.runtime.nowMs();
    const isLeased = membership.lease.isHeld(atMs);
    if (isLeased) this.served = { formation: view.formation, atMs };
    const voters = votersOf(view);
    for (const member of view.members) {
      if (membership.isReachable(member)) {
        if (this.down.delete(member.incarnation)) this.noteFlip(member, 'up', view);
      } else if (!this.down.has(member.incarnation)) {
        // One bad link does not make a node down.
        const agrees = (peer: Status): boolean => indexIn(voters, peer.member) >= 0 && missesMember(peer, member);
        if (1 + membership.peers().filter(agrees).length < majority(voters.length)) continue;
        this.down.add(member.incarnation);
        this.noteFlip(member, 'down', view);
      }
    }
    if (!isLeased) return;
    this.refute(view);
    if (!this.hasMajority) this.noteMajorityBack();
    this.hasMajority = true;
  }

  /** Every node that lacked it says so, since the one that told of the loss may be gone by now. */
  private noteMajorityBack(): void {
    const loss = this.facts.rows().findLast(({ row }) => row.kind === 'majority-lost');
    if (loss) this.note(this.membership.self, { kind: 'majority-back' }, loss.row.id);
  }

  /** Notes that this node is up again. The nodes that noted it as down may be gone by now. */
  private refute(view: View): void {
    if (this.checkedRevision === this.facts.revision) return;
    const { self } = this.membership;
    if (this.membership.peers().some((peer) => missesMember(peer, self))) return;
    this.checkedRevision = this.facts.revision;
    if (this.lastFlipOf(self)?.kind === 'down') this.noteFlip(self, 'up', view);
  }

  private reviewWithoutMajority(view: View): void {
    const { self } = this.membership;
    const silent = this.silentIn(view.members);
    for (const member of view.members) {
      if (!silent.includes(member)) {
        if (this.down.delete(member.incarnation)) this.noteFlip(member, 'up', view);
      } else if (!this.down.has(member.incarnation)) {
        this.down.add(member.incarnation);
        this.noteFlip(member, 'down', view, self.id);
      }
    }
    if (!this.hasMajority || silent.length === 0) return;
    this.hasMajority = false;
    // The first of those that are left speaks for them all.
    const isAble = ({ address }: Member): boolean => this.facts.isKeptBy(address);
    if (view.members.find((member) => !silent.includes(member) && isAble(member))?.address !== self.address) return;
    this.note(self, { kind: 'majority-lost', silent: silent.map(({ id }) => id) }, this.uniqueName());
  }

  private lacksMajorityIn(view: View): boolean {
    const voters = votersOf(view);
    return voters.length - this.silentIn(voters).length < majority(voters.length);
  }

  private silentIn(members: readonly Member[]): Member[] {
    const { membership } = this;
    // A and B survive, and A gives the formation up first. To B its incarnation falls silent, but A is not down.
    const givenUp = new Set(membership.peers().map(({ formerly }) => formerly));
    return members.filter(
      (member) =>
        member.address !== membership.self.address &&
        !membership.isReachable(member) &&
        !givenUp.has(member.incarnation),
    );
  }

  private lastFlipOf({ incarnation }: Member): Extract<Fact, { turn: number }> | undefined {
    return this.facts
      .rows()
      .flatMap(({ row }) => (row.incarnation === incarnation && 'turn' in row ? row : []))
      .at(-1);
  }

  private noteFlip(member: Member, kind: 'down' | 'up', { formation }: View, guessedBy = ''): void {
    const last = this.lastFlipOf(member);
    if (last?.kind === kind && (guessedBy || !last.guessedBy)) return;
    const turn = (last?.turn ?? 0) + 1;
    this.note(member, { kind, turn, formation, guessedBy }, `${member.incarnation} ${turn} ${guessedBy && 'guess'}`);
  }

  private uniqueName(): string {
    return `${this.host.run} ${this.host.versions.next()}`;
  }

  /** Facts with the same kind and `name` are one. Most kinds happen to an incarnation only once. */
  private note({ id: node, incarnation, address }: Member, seen: Observation, name = String(incarnation)): void {
    const atMs = Math.round(this.host.runtime.wallUs() / 1000);
    const fact: Fact = { ...seen, id: `${seen.kind} ${name}`, atMs, node, incarnation, address };
    if (!this.facts.has(fact)) this.facts.put(fact);
  }
}
