import { useEffect, useState } from 'preact/hooks';
import type { MemberState } from '../../../cluster/types.js';
import type { ClusterStats } from '../../stats/types.js';
import { getJson, messageOf } from './api.js';
import { type Sample, sampleBetween } from './samples.js';

const POLL_MS = 1500;
/** A node answers within two seconds, whatever its peers do. */
const POLL_TIMEOUT_MS = 5000;
const HISTORY_MS = 5 * 60_000;

export interface Member {
  ID: string;
  Address: string;
  phase: MemberState | 'left' | 'lost';
  zone: string;
  partitions: number;
  /** When one that has departed left or went down. */
  since?: string;
}

interface Membership {
  replication: number;
  members: Member[];
}

export interface Live extends Membership {
  stats?: ClusterStats;
  /** When `stats` came, on the clock of `Date.now`. */
  heardAtMs: number;
  /** Members that went lately. Without a row, a dead node would just vanish. */
  departed: Member[];
  samples: Sample[];
  /** By node: the most partitions that it had left to move, in the move that is under way. */
  moveSizes: Map<string, number>;
  error?: string;
}

export const isDown = ({ phase }: Member): boolean => phase === 'suspect' || phase === 'dead' || phase === 'lost';

function advance(live: Live, membership: Membership, stats: ClusterStats): Live {
  const nowMs = Date.now();
  const sample = live.stats && !live.error ? sampleBetween(live.stats, stats, nowMs) : { atMs: nowMs };
  // The two answers are of different moments, so a node may be in both lists.
  const members = membership.members.filter(({ ID }) => !stats.departed.some(({ id }) => id === ID));
  const departed = stats.departed.map(({ id, address, state, at }): Member => {
    return { ID: id, Address: address, phase: state, zone: '', partitions: 0, since: at };
  });
  const moveSizes = new Map<string, number>();
  for (const { id, progress } of stats.nodes) {
    const left = progress.partitionsToFetch + progress.partitionsToHandOver;
    const share = progress.phase === 'draining' ? members.find(({ ID }) => ID === id)?.partitions : 0;
    if (left > 0) moveSizes.set(id, Math.max(left, share ?? 0, live.moveSizes.get(id) ?? 0));
  }
  const samples = [...live.samples.filter(({ atMs }) => nowMs - atMs < HISTORY_MS), sample];
  return { replication: membership.replication, members, stats, heardAtMs: nowMs, departed, samples, moveSizes };
}

/** Follows the cluster for as long as it is mounted, one request of each kind at a time. */
export function useLive(): Live {
  const [live, setLive] = useState<Live>({
    replication: 0,
    members: [],
    heardAtMs: 0,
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
