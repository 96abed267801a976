import { useEffect, useState } from 'preact/hooks';
import type { MemberState } from '../../../cluster/types.js';
import type { ClusterStats } from '../../stats/types.js';
import { getJson, messageOf } from './api.js';
import { type Sample, sampleBetween } from './samples.js';

const POLL_MS = 1500;
const POLL_TIMEOUT_MS = 8000;
const HISTORY_MS = 5 * 60_000;
const DEPARTED_MAX = 8;

export interface Member {
  ID: string;
  Address: string;
  phase: MemberState | 'left' | 'lost';
  zone: string;
  partitions: number;
}

interface Membership {
  replication: number;
  members: Member[];
}

export interface Live extends Membership {
  stats?: ClusterStats;
  /** Members that went while this page was open. Without a row, a dead node would just vanish. */
  departed: Member[];
  samples: Sample[];
  /** By node: the most partitions that it had left to move, in the move that is under way. */
  moveSizes: Map<string, number>;
  error?: string;
}

export const isDown = ({ phase }: Member): boolean => phase === 'suspect' || phase === 'dead' || phase === 'lost';

function advance(live: Live, { replication, members }: Membership, stats: ClusterStats): Live {
  const nowMs = Date.now();
  const sample = live.stats && !live.error ? sampleBetween(live.stats, stats, nowMs) : { atMs: nowMs };
  const departed = [...live.departed, ...live.members]
    .filter(({ ID }) => !members.some((member) => member.ID === ID))
    .map((member): Member => ({ ...member, phase: isDown(member) ? 'lost' : 'left', partitions: 0 }));
  const moveSizes = new Map<string, number>();
  for (const { id, progress } of stats.nodes) {
    const left = progress.partitionsToFetch + progress.partitionsToHandOver;
    if (left > 0) moveSizes.set(id, Math.max(left, live.moveSizes.get(id) ?? 0));
  }
  const samples = [...live.samples.filter(({ atMs }) => nowMs - atMs < HISTORY_MS), sample];
  return { replication, members, stats, departed: departed.slice(-DEPARTED_MAX), samples, moveSizes };
}

/** Follows the cluster for as long as it is mounted, one request of each kind at a time. */
export function useLive(): Live {
  const [live, setLive] = useState<Live>({
    replication: 0,
    members: [],
    departed: [],
    samples: [],
    moveSizes: new Map(),
  });
  useEffect(() => {
    let isMounted = true;
    async function follow(): Promise<void> {
      const options = { timeoutMs: POLL_TIMEOUT_MS };
      while (isMounted) {
        await Promise.all([
          getJson<Membership>('cluster/members', {}, options),
          getJson<ClusterStats>('cluster/stats', {}, options),
        ]).then(
          ([membership, stats]) => setLive((last) => advance(last, membership, stats)),
          (error) => setLive((last) => ({ ...last, error: messageOf(error) })),
        );
        await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      }
    }
    void follow();
    return () => {
      isMounted = false;
    };
  }, []);
  return live;
}
