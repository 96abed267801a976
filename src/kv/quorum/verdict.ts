import { Answer, DEAD, LIVE } from './messages.js';

export function isNewer(version: number, origin: string, than: number, thanOrigin: string): boolean {
  return version === than ? origin > thanOrigin : version > than;
}

function holdsSame(answer: Answer, newest: Answer): boolean {
  return answer.bound === newest.bound && answer.holds >= LIVE && answer.origin === newest.origin;
}

/** The place of the lowest bit of a mask. */
export const firstIn = (mask: number): number => 31 - Math.clz32(mask & -mask);

/** What the members of a route say about one key. Each `among` is a mask of places whose answers are filled in. */
export class Answers {
  readonly at: readonly Answer[] = Array.from({ length: 31 }, () => new Answer());

  /** The newest live record. */
  newest(among: number): Answer | undefined {
    let newest: Answer | undefined;
    for (let rest = among; rest !== 0; rest &= rest - 1) {
      const answer = this.at[firstIn(rest)];
      if (answer.holds < LIVE) continue;
      if (!newest || isNewer(answer.bound, answer.origin, newest.bound, newest.origin)) newest = answer;
    }
    return newest;
  }

  holders(among: number, newest: Answer): number {
    let holders = 0;
    for (let rest = among; rest !== 0; rest &= rest - 1) {
      if (holdsSame(this.at[firstIn(rest)], newest)) holders |= rest & -rest;
    }
    return holders;
  }

  /** How many know of nothing newer than `version`, have forgotten nothing newer, and have not seen it end. */
  vouchers(among: number, version: number): number {
    let vouchers = 0;
    for (let rest = among; rest !== 0; rest &= rest - 1) {
      const { bound, holds } = this.at[firstIn(rest)];
      if (bound < version || (bound === version && holds !== DEAD)) vouchers++;
    }
    return vouchers;
  }

  hasTombstoneAbove(among: number, version: number): boolean {
    for (let rest = among; rest !== 0; rest &= rest - 1) {
      const { bound, holds } = this.at[firstIn(rest)];
      if (holds === DEAD && bound > version) return true;
    }
    return false;
  }

  highestBound(among: number): number {
    let highest = 0;
    for (let rest = among; rest !== 0; rest &= rest - 1) highest = Math.max(highest, this.at[firstIn(rest)].bound);
    return highest;
  }

  /** A copy that arrived late has too much time left, so the least that any holder reports is what counts. */
  leastTtlMs(holders: number): number {
    let ttlMs = Infinity;
    for (let rest = holders; rest !== 0; rest &= rest - 1) ttlMs = Math.min(ttlMs, this.at[firstIn(rest)].ttlMs);
    return ttlMs;
  }

  /** It may be large, so it does not stay here. */
  takeValue(holders: number): Uint8Array | null {
    let value: Uint8Array | null = null;
    for (let rest = holders; rest !== 0; rest &= rest - 1) {
      value ??= this.at[firstIn(rest)].value;
      this.at[firstIn(rest)].value = null;
    }
    return value;
  }
}
