/** What a node saw. Several may see the same, so `id` names what happened and not who saw it. */
export type Fact = Observation & { id: string; atMs: number; node: string; incarnation: number; address: string };

export type Observation =
  | { kind: 'entered'; formation: string }
  | { kind: 'draining' | 'stranded' | 'majority-back' }
  /** `replaced`: a new run of the node took its place in the same step. */
  | { kind: 'ended'; how: 'left' | 'removed' | 'replaced' }
  /**
   * `turn` counts how often the member has gone down or come up. `guessedBy` is empty if a majority agreed. Otherwise
   * it names the node that saw it, which may itself have been the one cut off.
   */
  | { kind: 'down' | 'up'; turn: number; formation: string; guessedBy: string }
  | { kind: 'majority-lost'; silent: string[] }
  | { kind: 'values-lost'; share: number };
