// The calls by which an upload gets into one node.
import { ignore } from '../../base/runtime.js';
import type { Member } from '../../cluster/types.js';
import type { ArtifactContext } from './context.js';
import type { ReplyOf, RequestOf } from './messages.js';

/** How long one step may queue on a node. Clients give up sooner. */
const QUEUE_MS_MAX = 120_000;
const PAUSE_CHECK_MS = 50;

export type Step = 'store' | 'admit' | 'write' | 'publish';

export interface StepOptions {
  signal: AbortSignal | undefined;
  /** Asked while the member seems paused: whether the upload can do without it. Repair then brings it the artifact. */
  maySkip(): boolean;
}

/** A miss needs answers from half of the owners, so an upload that is on as many is seldom missed. */
export const isEnough = (count: number, ownerCount: number): boolean => count >= ownerCount / 2;

/** Sends a step until the member stops answering 'waiting'. Undefined if the member is lost or skipped. */
export function perform<M extends Step>(
  context: ArtifactContext,
  member: Member,
  method: M,
  request: RequestOf<M>,
  { signal, maySkip }: StepOptions,
): Promise<ReplyOf<M> | undefined> {
  const { peers, runtime } = context;
  let isWanted = true;
  const replied = repeat(context, member, method, request, () => isWanted && !signal?.aborted);
  if (peers.isSelf(member)) return replied;
  return new Promise((resolve) => {
    // If this node was the one that was paused, the timer fires before the answers to its pings are read.
    const checkLater = (): (() => void) => runtime.after(PAUSE_CHECK_MS, () => runtime.soon(check));
    let cancelCheck = checkLater();
    function finish(reply: ReplyOf<M> | undefined): void {
      isWanted = false;
      cancelCheck();
      resolve(reply);
    }
    function check(): void {
      if (!isWanted) return;
      if (peers.seemsPaused(member) && maySkip()) finish(undefined);
      else cancelCheck = checkLater();
    }
    void replied.then(finish);
  });
}

/** Never rejects. */
async function repeat<M extends Step>(
  { peers, runtime, versions, log }: ArtifactContext,
  member: Member,
  method: M,
  request: RequestOf<M>,
  isWanted: () => boolean,
): Promise<ReplyOf<M> | undefined> {
  const giveUpMs = runtime.nowMs() + QUEUE_MS_MAX;
  try {
    do {
      const reply = await peers.call(member, method, request, isWanted);
      versions.observe(reply.held);
      if (reply.state !== 'waiting') return reply;
    } while (isWanted() && runtime.nowMs() < giveUpMs);
    peers.call(member, 'end', { handle: request.handle }).catch(ignore);
  } catch (error) {
    log.debug({ peer: member.id, step: method, err: error }, 'an upload goes on without one of its nodes');
  }
  return undefined;
}
