// Turns what the nodes saw into one account, in which each change comes once.

import type { Versioned } from '../shared-table.js';
import { SUSPECT_MS } from '../timing.js';
import type { Fact } from './facts.js';
import type { MemberChange } from './types.js';

/** The two sides of a cut notice it at most this far apart, in the microseconds of versions. */
const NOTICE_US = 4 * SUSPECT_MS * 1000;

export interface Change {
  version: number;
  fact: Fact;
  change: MemberChange;
}

interface Absence {
  node: string;
  from: number;
  to: number;
}

/** The spans in which a majority went on without a node, and then took it back. */
function absencesIn(facts: readonly Versioned<Fact>[]): Absence[] {
  const absences: Absence[] = [];
  const open = new Map<string, { from: number; formation: string }>();
  for (const { version, row: fact } of facts) {
    const { node } = fact;
    const began = open.get(node);
    if (fact.kind === 'down' && !fact.guessedBy && !began) {
      open.set(node, { from: version - NOTICE_US, formation: fact.formation });
    } else if ((fact.kind === 'up' || fact.kind === 'entered') && began) {
      if (fact.formation === began.formation) absences.push({ node, from: began.from, to: version });
      open.delete(node);
    }
  }
  return absences;
}

/**
 * The guesses that a split proved wrong. A and B are cut off from C and D. A guesses that C is down, and C that A is.
 * Once the cut is mended, C is up, and its side's report names A as silent but not C: so C was running all along.
 */
function wrongGuessesIn(facts: readonly Versioned<Fact>[]): Set<Fact> {
  const losses = facts.flatMap(({ version, row }) => (row.kind === 'majority-lost' ? { version, ...row } : []));
  const guesses = new Map<number, Fact>();
  const wrong = new Set<Fact>();
  for (const { version, row: fact } of facts) {
    if (fact.kind === 'down' && fact.guessedBy) {
      const ranBeyondCut = losses.some(
        ({ version: at, silent }) =>
          Math.abs(at - version) <= NOTICE_US && silent.includes(fact.guessedBy) && !silent.includes(fact.node),
      );
      if (ranBeyondCut) guesses.set(fact.incarnation, fact);
    } else if (fact.kind === 'up') {
      const guess = guesses.get(fact.incarnation);
      if (guess) wrong.add(guess);
    }
  }
  return wrong;
}

/** `facts` come oldest first. */
export function timelineOf(facts: readonly Versioned<Fact>[]): Change[] {
  const absences = absencesIn(facts);
  const wasAbsent = (id: string, version: number): boolean =>
    absences.some(({ node, from, to }) => node === id && from <= version && version <= to);
  const wrongGuesses = wrongGuessesIn(facts);
  const states = new Map<string, { incarnation: number; state: 'up' | 'down' | 'left' }>();
  /** Incarnations that are gone for good. Later reports about them are ignored. */
  const ended = new Set<number>();
  /** While the majority is lost: whom the first to say so could not reach. */
  let lostWithout: readonly string[] | undefined;

  function changesBy(fact: Fact, version: number): MemberChange[] {
    const { node, incarnation } = fact;
    const last = states.get(node);
    const become = (state: 'up' | 'down' | 'left'): void => void states.set(node, { incarnation, state });
    switch (fact.kind) {
      case 'entered':
        if (last && last.incarnation !== incarnation) ended.add(last.incarnation);
        become('up');
        // It went from one formation to the next, and was never away.
        if (last?.state === 'up') return [];
        return [last?.state === 'down' ? { event: 'up', empty: true } : { event: 'joined' }];
      case 'down':
        // To a node that is cut off, it is the others that seem down.
        if (wrongGuesses.has(fact) || wasAbsent(fact.guessedBy, version)) return [];
        if (ended.has(incarnation) || last?.state === 'down') return [];
        become('down');
        return [{ event: 'down' }];
      case 'up':
        if (ended.has(incarnation) || last?.state !== 'down') return [];
        become('up');
        return [{ event: 'up', empty: false }];
      case 'ended': {
        if (ended.has(incarnation)) return [];
        ended.add(incarnation);
        become(fact.how === 'left' ? 'left' : 'down');
        if (fact.how === 'left') return [{ event: 'left' }];
        const unnoticed: MemberChange[] = last?.state === 'down' ? [] : [{ event: 'down' }];
        return fact.how === 'removed' ? [...unnoticed, { event: 'removed' }] : unnoticed;
      }
      case 'majority-lost':
        if (wasAbsent(node, version)) return [{ event: 'cut-off', silent: fact.silent }];
        // Each side of an even split tells of the same loss.
        if (lostWithout) {
          const isOtherSide = last?.state === 'down' || lostWithout.includes(node);
          return isOtherSide ? [{ event: 'cut-off', silent: fact.silent }] : [];
        }
        lostWithout = fact.silent;
        return [{ event: 'majority-lost', silent: fact.silent }];
      case 'majority-back':
        if (!lostWithout) return [];
        lostWithout = undefined;
        return [{ event: 'majority-back' }];
      case 'values-lost':
        return [{ event: 'values-lost', share: fact.share }];
      case 'draining':
      case 'stranded':
        return ended.has(incarnation) ? [] : [{ event: fact.kind }];
      default:
        // A later release may know more kinds.
        return [];
    }
  }

  return facts.flatMap(({ version, row: fact }) =>
    changesBy(fact, version).map((change) => ({ version, fact, change })),
  );
}
