// A motion that travels by itself: to a node of peer protocol 1, or with a large value.

import type { Runtime } from '../../base/runtime.js';
import type { Fence } from '../../cluster/fence.js';
import type { Membership } from '../../cluster/membership.js';
import type { Network } from '../../cluster/network.js';
import { INLINE_VALUE_BYTES } from '../limits.js';
import type { MarkNews } from '../purge/marks.js';
import type { Batch, BatchReply } from '../quorum/messages.js';
import type { Replica } from '../quorum/replica.js';
import { type Held, isPromise, type Motion, type Vote } from './messages.js';

export type SingleCall = Motion & Pick<Batch, 'fence' | 'heardUpTo' | 'isGrantor'>;
export type SingleReply = { held: Held; news: MarkNews } | Exclude<Vote, Held>;

export interface Fetch {
  fence: Fence;
  id: string;
}

export function asBatchReply(reply: SingleReply): BatchReply {
  if (reply === null) return null;
  const [vote, news] = typeof reply === 'object' ? [reply.held, reply.news] : [reply, null];
  return { leased: true, answers: [], outcomes: [], votes: [vote], news };
}

export function serveSingleCalls(runtime: Runtime, network: Network, membership: Membership, replica: Replica): void {
  for (const kind of ['prepare', 'accept', 'propose', 'yield'] as const) {
    network.handle<SingleCall>(`round.${kind}`, (call): SingleReply | Promise<SingleReply> => {
      const nowMs = runtime.nowMs();
      const counts = membership.admits(call.fence) && membership.lease.isHeld(nowMs);
      const motion = { ...call, kind } as Motion;
      const vote = replica.acceptor.vote(motion, counts, call.isGrantor === true, INLINE_VALUE_BYTES, nowMs);
      if (vote === true) return replica.near.whenSettled(vote, () => [call.id]);
      return isPromise(vote) ? { held: vote, news: replica.marks.newsAfter(call.heardUpTo) } : vote;
    });
  }
  network.handle<Fetch>('round.fetch', ({ fence, id }) =>
    membership.admits(fence) ? replica.acceptor.held(id, Infinity, runtime.nowMs()) : null,
  );
}
