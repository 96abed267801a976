// There are two ways to list keys. This one gives pages in key order, with a count of the matches, and `walk.ts` gives
// all keys in no order, far more cheaply. Here each member sends its next keys (`ordered-scan.ts`), `cluster/listing.ts`
// merges them, and `count.ts` picks the page. `outlines.ts` keeps the counts from one page to the next.

import { UnavailableError } from '../../base/errors.js';
import { partitionOf, valueId } from '../../base/ids.js';
import { compareKeys } from '../../base/key-order.js';
import { type Runtime, sleep } from '../../base/runtime.js';
import { Listing, type Row } from '../../cluster/listing.js';
import type { Network } from '../../cluster/network.js';
import { hasQuorum } from '../../cluster/tally.js';
import type { Consistency, Core } from '../types.js';
import { KEYS_PER_SPAN, KeyCount } from './count.js';
import { compileFilter, hasTag, type KeyFilter, patternAround } from './filter.js';
import { createKeyScanner, type ScanReply, type ScanRequest } from './ordered-scan.js';
import { KeyOutlines, type Outline } from './outlines.js';
import { confirmedView, firstReleaseIds, inOneView, NO_MAJORITY, PATIENCE_MS, RETRY_MS } from './readiness.js';

const LISTINGS_MAX = 32;
/** If a batch falls short because keys turn out to be deleted, the next asks for `least` or more, to get past them. */
const KEYS_PER_BATCH = { spare: 16, least: 1000, most: 4096 };

export interface KeyQuery extends KeyFilter {
  tenant: string;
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
    const scan = createKeyScanner(core, runtime);
    this.listing = new Listing({
      topology: core.topology,
      network,
      runtime,
      method: 'keys.scan',
      scanHere: (request) => inOneView(core, () => scan(request)),
      entriesOf: (reply) => reply.keys,
      keyOf: (key) => key,
      listingsMax: LISTINGS_MAX,
    });
  }

  /** Rejects with a `PatternError` or an `UnavailableError`. */
  async list({ after = '', ...rest }: KeyQuery): Promise<KeyPage> {
    const query = { ...rest, after };
    const { tenant, pattern, isAlsoText, prefix, tag, limit, max, consistency } = query;
    const filter = { pattern, isAlsoText, prefix, tag };
    // A malformed pattern would otherwise look like a failure of every member.
    const matches = compileFilter(filter);
    const outdatedIds = (): string[] => firstReleaseIds(this.core.topology, this.network);
    let isUpgraded = true;
    let outline: Outline | undefined;
    let count = new KeyCount(query, undefined);
    const { partialNodes } = await this.listing.walk({
      consistency,
      after,
      requestFor: async (reached, batch) => {
        if (batch === 0 && consistency !== 'one') await this.awaitConfirmedView();
        if (batch === 0 && max > limit + KEYS_PER_SPAN && !tag && outdatedIds().length === 0) {
          outline = await this.outlines.take(query);
          count = new KeyCount(query, outline?.spans);
        }
        const outdated = outdatedIds();
        isUpgraded = outdated.length === 0;
        if (tag && !isUpgraded) {
          const names = outdated.join(', ');
          throw new UnavailableError(`a search by tag needs every node upgraded; still on the first release: ${names}`);
        }
        const isFreshStart = batch === 0 || compareKeys(count.position, reached) > 0;
        const from = isFreshStart ? count.position : reached;
        // With a tag or the first release, a member reads all its keys for each batch, so one batch should do.
        const keysPerMember =
          isUpgraded && !tag
            ? this.batchSize(count.keysWanted, isFreshStart)
            : Math.max(count.keysWanted, KEYS_PER_BATCH.least);
        const asked = isUpgraded ? { pattern, filter } : { pattern: patternAround(filter) };
        return { tenant, ...asked, after: from, count: keysPerMember };
      },
      visit: async (given, failedIds) => {
        const rows = isUpgraded ? given : given.filter(({ key }) => matches(key));
        const view = confirmedView(this.core);
        const isDoubtful = (row: Row<string>): boolean => !this.isHeldByQuorum(tenant, row, view);
        const doubtful = new Set(consistency === 'one' ? [] : rows.filter(isDoubtful));
        const gone = new Set<Row<string>>();
        await Promise.all(
          [...doubtful].map(async (row) => (await this.isLive(query, row, failedIds)) || gone.add(row)),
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
  private batchSize(wanted: number, isFreshStart: boolean): number {
    const { topology } = this.core;
    const share = Math.min(1, (1.25 * topology.replication) / topology.members().length);
    const size = Math.ceil(wanted * share) + KEYS_PER_BATCH.spare;
    return Math.min(KEYS_PER_BATCH.most, isFreshStart ? size : Math.max(size, KEYS_PER_BATCH.least));
  }

  private async awaitConfirmedView(): Promise<void> {
    for (let waitedMs = 0; confirmedView(this.core) === null; waitedMs += RETRY_MS) {
      if (waitedMs >= PATIENCE_MS) throw new UnavailableError(NO_MAJORITY);
      await sleep(this.runtime, RETRY_MS);
    }
  }

  /**
   * An acknowledged delete reached a majority, so a key that a majority holds is not deleted. Any other may be.
   * Only answers from this node's view count: in a later one the key may have other owners, who alone took the delete.
   */
  private isHeldByQuorum(tenant: string, { key, copies }: Row<string>, ownView: string | null): boolean {
    const holds = (id: string): boolean =>
      copies.some(({ memberId, view = ownView }) => memberId === id && view === ownView);
    return ownView !== null && this.areQuorum(valueId(tenant, key), holds);
  }

  private async isLive(
    { tenant, tag }: KeyQuery,
    { key }: Row<string>,
    failedIds: readonly string[],
  ): Promise<boolean> {
    const id = valueId(tenant, key);
    try {
      const found = await this.core.values.head(id, 'quorum');
      return found !== undefined && hasTag(found.meta, tag);
    } catch (error) {
      // The listing already says that it is partial without these members.
      if (error instanceof UnavailableError && !this.areQuorum(id, (one) => !failedIds.includes(one))) return false;
      throw error;
    }
  }

  private areQuorum(id: string, counts: (memberId: string) => boolean): boolean {
    const route = this.core.topology.route(partitionOf(id, this.core.store.partitionCount));
    return hasQuorum(route, (member) => counts(member.id));
  }
}
