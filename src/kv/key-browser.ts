import { UnavailableError } from '../base/errors.js';
import { partitionOf, valueId } from '../base/ids.js';
import { compareKeys } from '../base/key-order.js';
import { type Runtime, sleep } from '../base/runtime.js';
import { Listing, type Row } from '../cluster/listing.js';
import type { Network } from '../cluster/network.js';
import { isQuorum } from '../cluster/tally.js';
import { compilePattern } from './glob.js';
import { KEYS_PER_SPAN, KeyCount } from './key-count.js';
import { KeyOutlines, type Outline } from './key-outlines.js';
import { createKeyScanner, type ScanReply, type ScanRequest } from './key-scan.js';
import type { Consistency, Core } from './types.js';

const LISTINGS_MAX = 32;
/** A round that follows one that fell short asks for `least`, to get past keys that turn out to be deleted. */
const KEYS_PER_ROUND = { spare: 16, least: 1000, most: 4096 };
const VIEW_POLL_MS = 250;
/** Long enough for a membership lease that lapsed in a pause to be renewed. */
const VIEW_PATIENCE_MS = 2000;

export interface KeyQuery {
  tenant: string;
  /** Only keys that start with this text match. */
  keyPrefix?: string | undefined;
  /** See `compilePattern`. */
  pattern: string;
  /** Only keys above this one match. */
  after?: string | undefined;
  /** The page is `limit` keys from `offset` on, out of the first `max` that match. */
  offset: number;
  limit: number;
  max: number;
  consistency: Consistency;
}

export interface KeyPage {
  keys: string[];
  /** At most `max`. */
  matched: number;
  truncated: boolean;
  /** Members that gave no answer. Keys that cannot be vouched for without them are left out. */
  partialNodes: string[];
}

/** Lists the cluster's keys, leaving out those that only a member that missed their deletion still holds. */
export class KeyBrowser {
  private readonly listing: Listing<ScanRequest, ScanReply, string>;
  private readonly outlines: KeyOutlines;

  constructor(
    private readonly core: Core,
    private readonly network: Network,
    private readonly runtime: Runtime,
  ) {
    this.outlines = new KeyOutlines(core, network);
    this.listing = new Listing({
      topology: core.topology,
      network,
      runtime,
      method: 'keys.scan',
      scanHere: createKeyScanner(core, runtime),
      entriesOf: (reply) => reply.keys,
      keyOf: (key) => key,
      listingsMax: LISTINGS_MAX,
    });
  }

  /** Rejects with a `PatternError` or an `UnavailableError`. */
  async list({ after = '', ...rest }: KeyQuery): Promise<KeyPage> {
    const query = { ...rest, after };
    const { tenant, keyPrefix = '', pattern, limit, max, consistency } = query;
    // A malformed pattern would otherwise look like a failure of every member.
    compilePattern(pattern);
    let outline: Outline | undefined;
    let count = new KeyCount(query, undefined);
    const { partialNodes } = await this.listing.walk({
      consistency,
      after,
      requestFor: async (reached, round) => {
        if (round === 0 && consistency !== 'one') await this.awaitConfirmedView();
        if (round === 0 && max > limit + KEYS_PER_SPAN && this.isUpgraded()) {
          outline = await this.outlines.take(query);
          count = new KeyCount(query, outline?.spans);
        }
        const isFreshStart = round === 0 || compareKeys(count.position, reached) > 0;
        const keysPerMember = this.roundSize(count.keysWanted, isFreshStart);
        return { tenant, keyPrefix, pattern, after: isFreshStart ? count.position : reached, count: keysPerMember };
      },
      visit: async (allRows, failedIds) => {
        // A member of the first release ignores the prefix.
        const rows = keyPrefix === '' ? allRows : allRows.filter(({ key }) => key.startsWith(keyPrefix));
        const doubtful = new Set(consistency === 'one' ? [] : rows.filter((row) => !this.isHeldByQuorum(tenant, row)));
        const gone = new Set<Row<string>>();
        await Promise.all(
          [...doubtful].map(async (row) => (await this.isLive(tenant, row, failedIds)) || gone.add(row)),
        );
        for (const row of rows) if (!gone.has(row)) count.take(row.key, doubtful.has(row));
        return !count.isDone;
      },
    });
    count.end();
    if (outline) this.outlines.keep(outline, count.spans, partialNodes);
    return { keys: count.keys, matched: Math.min(count.matched, max), truncated: count.matched > max, partialNodes };
  }

  /** How many keys to ask of each member, to get `wanted` in all. */
  private roundSize(wanted: number, isFreshStart: boolean): number {
    if (!this.isUpgraded()) return Math.max(wanted, KEYS_PER_ROUND.least);
    const { topology } = this.core;
    const share = Math.min(1, (1.25 * topology.replication) / topology.members().length);
    const size = Math.ceil(wanted * share) + KEYS_PER_ROUND.spare;
    return Math.min(KEYS_PER_ROUND.most, isFreshStart ? size : Math.max(size, KEYS_PER_ROUND.least));
  }

  /** A member of the first release scans all its keys in every round, and logs no changes. */
  private isUpgraded(): boolean {
    const { topology } = this.core;
    const peers = topology.members().filter((member) => member.id !== topology.self.id && topology.isReachable(member));
    return peers.every(({ address }) => this.network.protocolOf(address) >= 2);
  }

  /** Without one, the members that this node knows of may be any part of the cluster, and their keys not the whole. */
  private async awaitConfirmedView(): Promise<void> {
    for (let waitedMs = 0; ; waitedMs += VIEW_POLL_MS) {
      const { phase } = this.core.progress();
      if (phase !== 'forming' && phase !== 'no-majority') return;
      if (waitedMs >= VIEW_PATIENCE_MS)
        throw new UnavailableError('this node is not in touch with a majority of a cluster');
      await sleep(this.runtime, VIEW_POLL_MS);
    }
  }

  /** An acknowledged delete reached a majority, so a key that a majority holds is not deleted. Any other may be. */
  private isHeldByQuorum(tenant: string, { key, copies }: Row<string>): boolean {
    return this.areQuorum(valueId(tenant, key), (memberId) => copies.some((copy) => copy.memberId === memberId));
  }

  private async isLive(tenant: string, { key }: Row<string>, failedIds: readonly string[]): Promise<boolean> {
    const id = valueId(tenant, key);
    try {
      return (await this.core.values.head(id, 'quorum')) !== undefined;
    } catch (error) {
      // The listing already says that it is partial without these members.
      if (error instanceof UnavailableError && !this.areQuorum(id, (one) => !failedIds.includes(one))) return false;
      throw error;
    }
  }

  private areQuorum(id: string, counts: (memberId: string) => boolean): boolean {
    const route = this.core.topology.route(partitionOf(id, this.core.store.partitionCount));
    return isQuorum(
      route,
      route.members.reduce((mask, member, index) => (counts(member.id) ? mask | (1 << index) : mask), 0),
    );
  }
}
