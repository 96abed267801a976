// Artifacts need no majority, so what an operation owes depends on whom it could reach. The simulator knows that, and
// what each node holds.

import { compareEditions, isNewer } from '../../src/artifacts/tiers/copies.js';
import { partitionOf } from '../../src/base/ids.js';
import type { Placement } from '../../src/cluster/placement.js';
import type { ArtifactRecord } from '../../src/store/types.js';
import type { Run, Runs } from './runs.js';
import type { World } from './world.js';

/** After a pause, a node takes a moment to work off what has piled up. */
const WAKING_MS = 100;

export const recordOn = ({ core }: Run, id: string): ArtifactRecord | undefined => core.store.artifacts.get(id);

export const evictionsOn = ({ core }: Run): number => core.store.stats().removals.evicted;

export function newestOf(records: (ArtifactRecord | undefined)[]): ArtifactRecord | undefined {
  return records.reduce((newest, record) => (record && isNewer(record, newest) ? record : newest), undefined);
}

export function isSame(left: ArtifactRecord | undefined, right: ArtifactRecord | undefined): boolean {
  return left && right ? compareEditions(left, right) === 0 : left === right;
}

/** Begins with an operation through `via`. Its answers cover the time from then until they are asked for. */
export class Watch {
  private readonly since: number;
  private readonly placement: Placement | undefined;
  private readonly reachedAtStart: Run[];
  private readonly runCount: number;
  private readonly atStart = new Map<Run, { evictions: number; records: (ArtifactRecord | undefined)[] }>();

  constructor(
    private readonly world: World,
    private readonly runs: Runs,
    readonly via: Run,
    private readonly ids: readonly string[],
  ) {
    this.since = world.now;
    this.placement = via.core.membership.placement;
    this.runCount = runs.all.length;
    for (const run of runs.alive) {
      this.atStart.set(run, { evictions: evictionsOn(run), records: ids.map((id) => recordOn(run, id)) });
    }
    this.reachedAtStart = [...this.atStart.keys()].filter((run) => this.isReached(run));
  }

  /** The view that `via` has been in throughout, if any. */
  get view(): string | undefined {
    const { placement } = this;
    if (!placement || placement !== this.via.core.membership.placement) return undefined;
    return `${placement.view.formation} ${placement.view.number}`;
  }

  /** The members that have run in that view, and whose messages to and from `via` have all been on time. */
  reached(): Run[] {
    return this.reachedAtStart.filter((run) => this.isReached(run));
  }

  /** The owners, old and new, in that view. One that was not reached is undefined. */
  owners(id: string): (Run | undefined)[] {
    const reached = this.reached();
    const route = this.placement?.routes[partitionOf(id, this.world.shape.partitionCount)];
    return (route?.members ?? [undefined]).map((member) =>
      reached.find(({ core }) => core.topology.self.incarnation === member?.incarnation),
    );
  }

  /** Every run that has been alive at some time since the start. */
  everyone(): Run[] {
    return [...this.atStart.keys(), ...this.runs.all.slice(this.runCount)];
  }

  hasEvicted(run: Run): boolean {
    return evictionsOn(run) > (this.atStart.get(run)?.evictions ?? 0);
  }

  heldAtStart(run: Run, id: string): ArtifactRecord | undefined {
    return this.atStart.get(run)?.records[this.ids.indexOf(id)];
  }

  /** What it held at the start, if it has held that or something newer ever since. */
  heldThroughout(run: Run, id: string): ArtifactRecord | undefined {
    const [before, now] = [this.heldAtStart(run, id), recordOn(run, id)];
    return before && !isNewer(before, now) && !this.hasEvicted(run) ? before : undefined;
  }

  private isReached(run: Run): boolean {
    const { via, since, placement } = this;
    if (!placement || placement !== via.core.membership.placement) return false;
    const { view } = placement;
    const { self, placement: theirs } = run.core.membership;
    const member = view.members.find(({ incarnation }) => incarnation === self.incarnation);
    return (
      member !== undefined &&
      theirs?.view.formation === view.formation &&
      theirs.view.number === view.number &&
      [via, run].every(({ process }) => process.alive && process.pausedUntil + WAKING_MS < since) &&
      via.core.topology.isReachable(member) &&
      this.world.wires.troubledUntil(via.address, run.address) < since
    );
  }
}
