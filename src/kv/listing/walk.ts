import { InvalidError, UnavailableError } from '../../base/errors.js';
import { stemOf, tenantOfKeyspace } from '../../base/ids.js';
import { Limiter } from '../../base/limiter.js';
import { type Runtime, sleep } from '../../base/runtime.js';
import { CallError, type Network } from '../../cluster/network.js';
import { hasQuorum, isQuorum } from '../../cluster/tally.js';
import type { Member, Route } from '../../cluster/types.js';
import { REQUEST_MS } from '../limits.js';
import type { Consistency, Core } from '../types.js';
import { hasTag } from './filter.js';
import {
  createPartitionScanner,
  type PartitionScanReply,
  type PartitionScanRequest,
  POSITIONS_PER_PARTITION,
} from './partition-scan.js';
import { confirmedView, firstReleaseIds, NO_MAJORITY, PATIENCE_MS, RETRY_MS } from './readiness.js';

const METHOD = 'keys.walk';
const PAGES = { capacity: 4, waitersMax: 28 };
/** Keys that are being confirmed at a time. */
const HEADS_MAX = 512;
/** One call of `count` begins no page after `ms`, so that its caller can show progress and give up. */
const COUNT = { keysPerPage: 5000, ms: 500, examples: 5 };

export interface WalkQuery {
  tenant: string;
  /** Walks all databases of `tenant`, which is then a tenant's own name, for the cost of one. */
  everyDatabase?: boolean;
  /** Plain text; empty for all keys. */
  prefix: string;
  tag?: string | undefined;
  /** 0, or the `cursor` of the page before. It holds no state, so any node takes it, at any time. */
  cursor: number;
  /** About how many keys are wanted. */
  count: number;
  consistency: Consistency;
}

export interface WalkPage {
  /** In no useful order. There may be none, though the walk goes on. `database` is for `everyDatabase`, and not 0. */
  entries: { key: string; size: number; database?: number }[];
  /** 0 at the end. */
  cursor: number;
  /** The share of the walk that is done, up to 1. */
  progress: number;
  /** If it changes during a walk, the cluster has started anew. */
  formation: string;
}

export type CountQuery = Omit<WalkQuery, 'count' | 'everyDatabase'>;

/** The keys of some pages of a walk. */
export interface WalkCount extends Pick<WalkPage, 'cursor' | 'progress'> {
  count: number;
  examples: string[];
}

/** By incarnation. */
type Replies = Map<number, PartitionScanReply>;

/** What a quorum of every partition up to `end` holds. */
interface Gathered {
  end: number;
  /** `holders` has bit i set for `route.members[i]`. */
  rows: Map<string, { size: number; route: Route; holders: number }>;
}

/**
 * Walks the cluster's keys by partition and hash, so that a whole walk reads each record about once. A key that is live
 * throughout comes exactly once: a page is given only if a quorum of each of its partitions answered, all in one view.
 * A majority took every acknowledged write, so one of those holds the key.
 */
export class KeyWalk {
  private readonly scanHere: (request: PartitionScanRequest) => Promise<PartitionScanReply>;
  private readonly pages: Limiter;
  readonly positionCount: number;

  constructor(
    private readonly core: Core,
    private readonly network: Network,
    private readonly runtime: Runtime,
  ) {
    this.scanHere = createPartitionScanner(core, runtime);
    this.pages = new Limiter(runtime, PAGES);
    this.positionCount = core.store.partitionCount * POSITIONS_PER_PARTITION;
    network.handle(METHOD, this.scanHere);
  }

  async page(query: WalkQuery): Promise<WalkPage> {
    if (query.cursor >= this.positionCount) throw new InvalidError('the cursor is not one that a scan gave');
    const permit = await this.pages.take(1, tenantOfKeyspace(query.tenant));
    try {
      const { end, rows } = await this.gatherPatiently(query);
      const { formation = '' } = this.core.progress();
      const entries = await this.liveAmong(rows, query);
      return { entries, cursor: end % this.positionCount, progress: end / this.positionCount, formation };
    } finally {
      permit.release();
    }
  }

  async count(query: CountQuery): Promise<WalkCount> {
    const endMs = this.runtime.nowMs() + COUNT.ms;
    const total: WalkCount = { count: 0, examples: [], cursor: query.cursor, progress: 0 };
    do {
      const { entries, cursor, progress } = await this.page({
        ...query,
        cursor: total.cursor,
        count: COUNT.keysPerPage,
      });
      total.examples.push(...entries.slice(0, COUNT.examples - total.examples.length).map(({ key }) => key));
      total.count += entries.length;
      total.cursor = cursor;
      total.progress = progress;
    } while (total.cursor !== 0 && this.runtime.nowMs() < endMs);
    return total;
  }

  private async gatherPatiently(query: WalkQuery): Promise<Gathered> {
    const { runtime } = this;
    for (const endMs = runtime.nowMs() + PATIENCE_MS; ; await sleep(runtime, RETRY_MS)) {
      const gathered = await this.gather(query);
      if (typeof gathered !== 'string') return gathered;
      if (runtime.nowMs() >= endMs) throw new UnavailableError(gathered);
    }
  }

  /** Gives the reason if it cannot. */
  private async gather(query: WalkQuery): Promise<Gathered | string> {
    const { tenant, everyDatabase = false, prefix, tag, cursor, count, consistency } = query;
    const { core, network } = this;
    const { topology } = core;
    const view = confirmedView(core);
    if (view === null && consistency !== 'one') return NO_MAJORITY;
    const members = topology.members();
    const reachable = members.filter((member) => topology.isReachable(member));
    const isSelf = ({ incarnation }: Member): boolean => incarnation === topology.self.incarnation;
    // An export through a load balancer could reach such a node, which gives no tags, and so lose some.
    const outdated = firstReleaseIds(topology, network).join(', ');
    if (outdated) return `a scan needs every node upgraded; still on the first release: ${outdated}`;

    const share = Math.min(1, topology.replication / members.length);
    const request: PartitionScanRequest = {
      tenant,
      everyDatabase,
      prefix,
      tag,
      from: cursor,
      count: Math.ceil(count * share),
    };
    const replies: Replies = new Map();
    const ask = async (member: Member): Promise<void> => {
      const reply = await (isSelf(member)
        ? this.scanHere(request)
        : network.call<PartitionScanReply>(member.address, METHOD, request, { timeoutMs: REQUEST_MS, bulk: true }));
      // In another view it may have handed a partition over, or not yet have fetched it.
      if (reply.view === view || consistency === 'one') replies.set(member.incarnation, reply);
    };
    await Promise.all(reachable.map((member) => ask(member).catch(ignoreUnavailable)));
    if (confirmedView(core) !== view) return 'the cluster changed during the scan';

    const hasAnswered = ({ incarnation }: Member): boolean => replies.has(incarnation);
    const end = Math.min(this.positionCount, ...[...replies.values()].map((reply) => reply.end));
    for (let at = Math.floor(cursor / POSITIONS_PER_PARTITION); at * POSITIONS_PER_PARTITION < end; at++) {
      const route = topology.route(at);
      if (hasQuorum(route, hasAnswered, consistency)) continue;
      const silent = route.members.filter((member) => !hasAnswered(member));
      return `too few owners answered the scan${silent.length > 0 ? `; no answer from ${namesOf(silent)}` : ''}`;
    }
    return { end, rows: this.merge(replies, end) };
  }

  private merge(replies: Replies, end: number): Gathered['rows'] {
    const rows: Gathered['rows'] = new Map();
    for (const [incarnation, { keys, sizes, positions }] of replies) {
      for (let index = 0; index < keys.length && positions[index] < end; index++) {
        const route = this.core.topology.route(Math.floor(positions[index] / POSITIONS_PER_PARTITION));
        const place = route.members.findIndex((member) => member.incarnation === incarnation);
        if (place < 0) continue;
        const row = rows.get(keys[index]);
        if (row) row.holders |= 1 << place;
        else rows.set(keys[index], { size: sizes[index], route, holders: 1 << place });
      }
    }
    return rows;
  }

  /** An acknowledged delete reached a majority, so a key that a majority holds is not deleted. Any other may be. */
  private async liveAmong(
    rows: Gathered['rows'],
    { tenant, tag, consistency }: WalkQuery,
  ): Promise<WalkPage['entries']> {
    const entries: WalkPage['entries'] = [];
    const doubtful: string[] = [];
    for (const [key, { size, route, holders }] of rows) {
      if (consistency === 'one' || isQuorum(route, holders)) entries.push(entryOf(key, size));
      else doubtful.push(key);
    }
    while (doubtful.length > 0) {
      const keys = doubtful.splice(0, HEADS_MAX);
      const heads = await Promise.all(keys.map((key) => this.core.values.head(stemOf(tenant) + key, 'quorum')));
      for (const [index, found] of heads.entries()) {
        if (found && hasTag(found.meta, tag)) entries.push(entryOf(keys[index], found.size));
      }
    }
    return entries;
  }
}

/** `sent` is a key as a `PartitionScanReply` has it. */
function entryOf(sent: string, size: number): WalkPage['entries'][number] {
  const database = sent.charCodeAt(0);
  return database === 0 ? { key: sent.slice(1), size } : { key: sent.slice(2), size, database };
}

function ignoreUnavailable(error: unknown): void {
  if (!(error instanceof CallError || error instanceof UnavailableError)) throw error;
}

function namesOf(members: readonly Member[]): string {
  return members.map(({ id }) => id).join(', ');
}
