import type { Runtime } from '../../base/runtime.js';
import type { RankedRoute } from '../../cluster/placement.js';
import { isQuorum, tally } from '../../cluster/tally.js';

/** After a refusal, the remaining owners get this long to make a majority: one of them may be paused. */
const SETBACK_PATIENCE_MS = 30;
/** As long as a read waits for the owner that could turn a miss into a hit. */
const DOUBT_PATIENCE_MS = 150;

/**
 * Asks the reachable members of a route, and resolves with whether a majority granted the request.
 * While `isInDoubt`, a majority waits a little for the rest.
 */
export function poll(
  runtime: Runtime,
  route: RankedRoute,
  reachable: number,
  ask: (place: number) => Promise<boolean>,
  isInDoubt: () => boolean = () => false,
): Promise<boolean> {
  return new Promise((resolve) => {
    let granted = 0;
    let open = reachable;
    let cancelWait: (() => void) | undefined;
    const end = (): void => {
      open = 0;
      cancelWait?.();
      resolve(isQuorum(route, granted));
    };
    const waitAtMost = (patienceMs: number): void => {
      cancelWait?.();
      cancelWait = runtime.after(patienceMs, () => runtime.soon(end));
    };
    const answered = (place: number, isGranted: boolean): void => {
      if (open === 0) return;
      open &= ~(1 << place);
      if (isGranted) granted |= 1 << place;
      const result = tally(route, granted, granted | open);
      if (open === 0 || result === 'lost') end();
      else if (result === 'pending') {
        if ((granted | open) !== reachable && granted !== 0) waitAtMost(SETBACK_PATIENCE_MS);
      } else if (isInDoubt()) waitAtMost(DOUBT_PATIENCE_MS);
      else end();
    };
    for (let place = 0; place < route.members.length; place++) {
      if (!(reachable & (1 << place))) continue;
      ask(place).then(
        (isGranted) => answered(place, isGranted),
        () => answered(place, false),
      );
    }
  });
}
