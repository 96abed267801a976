/** What a node saw. Several may see the same, so `id` names what happened and not who saw it. */
export type Fact = Observation & { id: string; atMs: number; node: string; incarnation: number; address: string };

export type Observation =
  | { kind: 'entered'; formation: string }
  | { kind: 'draining' | 'stranded' | 'majority-back' }
  /** `replaced`: a new run of the node took its place in the same step. */
  | { kind: 'ended'; how: 'left' | 'removed' | 'replaced' }
  /** `turn` counts a member's changes between the two. `guessedBy` is a node without a majority, or empty. */
  | { kind: 'down' | 'up'; turn: number; formation: string; guessedBy: string }
  | { kind: 'majority-lost'; silent: string[] }
  | { kind: 'values-lost'; share: number };
