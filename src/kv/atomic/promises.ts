import type { Runtime } from '../../base/runtime.js';
import { GHOST_MS } from '../limits.js';

/** A round that has a key's promise is left alone this long. It only saves rounds from undoing each other. */
const HOLD_MS = 200;
const PROMISES_MAX = 50_000;

interface Promised {
  ballot: number;
  atMs: number;
  /** The proposer that holds the key; 0 once it has let go. */
  proposer: number;
}

/** The ballots that this replica has promised. An old one merges into a floor that holds for every key. */
export class Promises {
  /** No write at or below it is accepted. */
  ballotFloor = 0;
  highest = 0;
  private readonly byId = new Map<string, Promised>();
  private isSweepPlanned = false;

  constructor(private readonly runtime: Runtime) {}

  has(id: string): boolean {
    return this.byId.size > 0 && this.byId.has(id);
  }

  ballotFor(id: string): number {
    return this.byId.get(id)?.ballot ?? 0;
  }

  madeAtMs(id: string, ballot: number): number | undefined {
    const promised = this.byId.get(id);
    return promised?.ballot === ballot ? promised.atMs : undefined;
  }

  isHeldByAnother(id: string, proposer: number, nowMs: number): boolean {
    const promised = this.byId.get(id);
    if (!promised || promised.proposer === 0 || promised.proposer === proposer) return false;
    return nowMs - promised.atMs < HOLD_MS;
  }

  make(id: string, ballot: number, proposer: number, nowMs: number): void {
    this.byId.delete(id);
    this.byId.set(id, { ballot, atMs: nowMs, proposer });
    this.highest = Math.max(this.highest, ballot);
    if (this.byId.size > PROMISES_MAX) this.mergeOld();
    this.planSweep();
  }

  endHold(id: string, ballot: number): void {
    const promised = this.byId.get(id);
    if (promised?.ballot === ballot) promised.proposer = 0;
  }

  /** The key's record now has the ballot as its version, and refuses all that the promise did. */
  fulfil(id: string): void {
    this.byId.delete(id);
  }

  raiseFloor(floor: number): void {
    this.ballotFloor = Math.max(this.ballotFloor, floor);
    this.highest = Math.max(this.highest, floor);
  }

  private mergeOld(): void {
    const oldMs = this.runtime.nowMs() - GHOST_MS;
    for (const [id, { ballot, atMs }] of this.byId) {
      if (atMs > oldMs && this.byId.size <= PROMISES_MAX / 2) break;
      this.raiseFloor(ballot);
      this.byId.delete(id);
    }
  }

  private planSweep(): void {
    if (this.isSweepPlanned || this.byId.size === 0) return;
    this.isSweepPlanned = true;
    this.runtime.after(GHOST_MS, () => {
      this.isSweepPlanned = false;
      this.mergeOld();
      this.planSweep();
    });
  }
}
