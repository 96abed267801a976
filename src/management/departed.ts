import type { Change } from '../cluster/history/timeline.js';
import type { Departed } from '../cluster/history/types.js';

const HOUR_MS = 3_600_000;
const LISTED_MS: Record<Departed['state'], number> = { left: HOUR_MS / 6, lost: 24 * HOUR_MS };
const DEPARTED_MAX = 16;

/** The nodes that an operator would miss among `memberIds`. */
export function departedIn(timeline: readonly Change[], memberIds: readonly string[], wallMs: number): Departed[] {
  const gone = new Map<string, Pick<Departed, 'address' | 'state'> & { atMs: number }>();
  for (const { fact, change } of timeline) {
    const { node, address, atMs } = fact;
    if (change.event === 'down') gone.set(node, { address, atMs, state: 'lost' });
    else if (change.event === 'left') gone.set(node, { address, atMs, state: 'left' });
    else if ((change.event === 'up' || change.event === 'joined') && !gone.delete(node)) {
      // Where names are random, a lost node comes back under another.
      const replaced = [...gone].find(([, { state }]) => state === 'lost');
      if (replaced) gone.delete(replaced[0]);
    }
  }
  return [...gone]
    .filter(([id, { state, atMs }]) => !memberIds.includes(id) && wallMs - atMs < LISTED_MS[state])
    .slice(-DEPARTED_MAX)
    .map(([id, { address, state, atMs }]) => ({ id, address, state, at: new Date(atMs).toISOString() }));
}
