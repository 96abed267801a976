import { type Runtime, sleep } from '../../base/runtime.js';
import { gather } from '../gather.js';
import type { Network } from '../network.js';
import type { Member } from '../types.js';
import { indexIn, majority, type View } from '../view.js';

const CALL = { timeoutMs: 1500, urgent: true };

interface Ballot {
  formation: string;
  /** The number of the view whose successor is being chosen. */
  after: number;
  /** The run that is asked: a restarted node has no vote in a view that it has forgotten. */
  voter: number;
  ballot: number;
  /** Null in the first phase. */
  proposal: View | null;
}

interface Vote {
  granted: boolean;
  promised: number;
  acceptedBallot: number;
  accepted: View | null;
}

/** Chooses the successor of one view: a round of Paxos among that view's voters. */
export class Agreement {
  private round: { view: View; voters: readonly Member[]; self: Member } | undefined;
  private promised = 0;
  private acceptedBallot = 0;
  private accepted: View | null = null;
  private highestSeen = 0;

  /** `prepareToAccept` gives how long this node must wait before it accepts a next view. */
  constructor(
    runtime: Runtime,
    private readonly network: Network,
    prepareToAccept: () => number,
  ) {
    const vote = (ballot: Ballot): Vote | null | Promise<Vote | null> => {
      const waitMs = ballot.proposal && this.isAsked(ballot) ? prepareToAccept() : 0;
      return waitMs > 0 ? sleep(runtime, waitMs).then(() => vote(ballot)) : this.vote(ballot);
    };
    network.handle<Ballot>('vote', vote);
  }

  get hasAccepted(): boolean {
    return this.accepted !== null;
  }

  beginView(view: View, voters: readonly Member[], self: Member): void {
    this.end();
    if (indexIn(voters, self) >= 0) this.round = { view, voters, self };
  }

  end(): void {
    this.round = undefined;
    this.promised = this.acceptedBallot = this.highestSeen = 0;
    this.accepted = null;
  }

  /** The view that was chosen, which may be another voter's proposal, or undefined if this try failed. */
  async propose(wish: View): Promise<View | undefined> {
    const round = this.round;
    if (!round) return undefined;
    const { view, voters, self } = round;
    const needed = majority(voters.length);
    // No two voters ever use the same ballot.
    const ballot = (Math.floor(this.highestSeen / voters.length) + 1) * voters.length + indexIn(voters, self);
    this.highestSeen = ballot;

    const ask = (proposal: View | null): Promise<Vote[]> => {
      const calls = voters.map(async ({ address, incarnation }) => {
        const request: Ballot = { formation: view.formation, after: view.number, voter: incarnation, ballot, proposal };
        const vote = await this.network.call<Vote | null>(address, 'vote', request, CALL);
        if (vote && this.round === round) this.highestSeen = Math.max(this.highestSeen, vote.promised);
        return vote?.granted ? vote : undefined;
      });
      return gather(calls, needed);
    };

    const promises = await ask(null);
    if (promises.length < needed) return undefined;
    const proposal = promises.reduce((a, b) => (b.acceptedBallot > a.acceptedBallot ? b : a)).accepted ?? wish;
    return (await ask(proposal)).length < needed ? undefined : proposal;
  }

  private isAsked({ formation, after, voter }: Ballot): boolean {
    const { round } = this;
    return round?.view.formation === formation && round.view.number === after && round.self.incarnation === voter;
  }

  private vote(request: Ballot): Vote | null {
    if (!this.isAsked(request)) return null;
    const { ballot, proposal } = request;
    const granted = ballot >= this.promised;
    if (granted) {
      this.promised = ballot;
      if (proposal) {
        this.acceptedBallot = ballot;
        this.accepted = proposal;
      }
    }
    const accepted = granted && !proposal ? this.accepted : null;
    return { granted, promised: this.promised, acceptedBallot: this.acceptedBallot, accepted };
  }
}
