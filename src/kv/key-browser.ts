import { UnavailableError } from '../base/errors.js';
import { partitionOf, valueId } from '../base/ids.js';
import { type Runtime, sleep } from '../base/runtime.js';
import { Listing, type Row } from '../cluster/listing.js';
import type { Network } from '../cluster/network.js';
import { isQuorum } from '../cluster/tally.js';
import { compilePattern } from './glob.js';
import { createKeyScanner, type ScanReply, type ScanRequest } from './key-scan.js';
import type { Consistency, Core } from './types.js';

const LISTINGS_MAX = 32;
/** A round costs every member a whole scan, so it asks for enough to get past keys that turn out to be deleted. */
const KEYS_PER_ROUND_MIN = 1000;
/** Ends a page of long keys early. 500 of the longest stay below it. */
const PAGE_CHARACTERS_MAX = 1024 * 1024;
const VIEW_POLL_MS = 250;
/** Long enough for a membership lease that lapsed in a pause to be renewed. */
const VIEW_PATIENCE_MS = 2000;

export interface KeyQuery {
  tenant: string;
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

  constructor(
    private readonly core: Core,
    network: Network,
    private readonly runtime: Runtime,
  ) {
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
  async list({ tenant, pattern, after = '', offset, limit, max, consistency }: KeyQuery): Promise<KeyPage> {
    // A malformed pattern would otherwise look like a failure of every member.
    compilePattern(pattern);
    const keys: string[] = [];
    let matched = 0;
    let characters = 0;
    const { isStopped, partialNodes } = await this.listing.walk({
      consistency,
      after,
      requestFor: async (after, round) => {
        if (round === 0 && consistency !== 'one') await this.awaitConfirmedView();
        return { tenant, pattern, after, count: Math.max(max + 1 - matched, KEYS_PER_ROUND_MIN) };
      },
      visit: async (rows, failedIds) => {
        const live = await Promise.all(rows.map((row) => consistency === 'one' || this.isLive(tenant, row, failedIds)));
        for (const { key } of rows.filter((_, index) => live[index])) {
          if (matched === max) return false;
          if (matched++ < offset || keys.length === limit || characters >= PAGE_CHARACTERS_MAX) continue;
          keys.push(key);
          characters += key.length;
        }
        return true;
      },
    });
    return { keys, matched, truncated: isStopped, partialNodes };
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
  private isLive(
    tenant: string,
    { key, copies }: Row<string>,
    failedIds: readonly string[],
  ): boolean | Promise<boolean> {
    const id = valueId(tenant, key);
    const route = this.core.topology.route(partitionOf(id, this.core.store.partitionCount));
    const areQuorum = (counts: (memberId: string) => boolean): boolean =>
      isQuorum(
        route,
        route.members.reduce((mask, member, index) => (counts(member.id) ? mask | (1 << index) : mask), 0),
      );
    if (areQuorum((memberId) => copies.some((copy) => copy.memberId === memberId))) return true;
    return this.core.values.head(id, 'quorum').then(
      (found) => found !== undefined,
      (error: unknown) => {
        // The listing already says that it is partial without these members.
        if (error instanceof UnavailableError && !areQuorum((memberId) => !failedIds.includes(memberId))) return false;
        throw error;
      },
    );
  }
}
