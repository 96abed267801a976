import { UnavailableError } from '../../base/errors.js';
import { ignore, sleep } from '../../base/runtime.js';
import { CallError } from '../../cluster/network.js';
import type { Member } from '../../cluster/types.js';
import type { ArtifactContext } from './context.js';

/** Longer than a dead holder's handle, and so its lock, can last. */
const WAIT_MS_MAX = 20_000;
const RETRY_MS = { first: 5, most: 250 };
const LOCKS_PROTOCOL = 2;

/**
 * Lets one conditional change of an artifact run at a time. The first owner that answers keeps the lock, so it holds
 * among nodes that agree on who that is. Plain uploads take none.
 */
export class ArtifactLocks {
  /** Artifact ids. */
  private readonly locked = new Set<string>();

  constructor(private readonly context: ArtifactContext) {
    context.peers.handle('lock', ({ handle, id }) => {
      if (this.locked.has(id)) return false;
      context.handles.add(handle, { close: () => this.locked.delete(id) });
      this.locked.add(id);
      return true;
    });
  }

  /** Gives the function that unlocks. */
  async lock(id: string, signal?: AbortSignal): Promise<() => void> {
    const { peers, runtime } = this.context;
    const giveUpMs = runtime.nowMs() + WAIT_MS_MAX;
    for (let pauseMs = RETRY_MS.first; runtime.nowMs() < giveUpMs; pauseMs = Math.min(2 * pauseMs, RETRY_MS.most)) {
      signal?.throwIfAborted();
      const keeper = this.keeperOf(id);
      const handle = peers.newHandle();
      try {
        if (await peers.callOnce(keeper, 'lock', { handle, id })) return peers.hold(keeper, handle);
      } catch (error) {
        if (!(error instanceof CallError)) throw error;
        // A keeper that was only paused will read the request when it wakes, and lock the id for nobody.
        peers.callOnce(keeper, 'end', { handle }).catch(ignore);
      }
      await sleep(runtime, pauseMs * (0.5 + runtime.random()));
    }
    throw new UnavailableError('other conditional changes of this artifact took too long');
  }

  private keeperOf(id: string): Member {
    const { peers } = this.context;
    const keepsLocks = (owner: Member): boolean => peers.isSelf(owner) || peers.protocolOf(owner) >= LOCKS_PROTOCOL;
    // Those that the partition is moving to come last. With every other owner lost, uploads go there, and so does the lock.
    return peers.reachableOwners(id).find(keepsLocks) ?? peers.self;
  }
}
