import { UnavailableError } from '../base/errors.js';
import { partitionOf, valueId } from '../base/ids.js';
import { compareKeys } from '../base/key-order.js';
import { nextTurn, type Runtime, sleep } from '../base/runtime.js';
import type { Network } from '../cluster/network.js';
import { SCAN_TIMEOUT_MS } from '../cluster/timing.js';
import type { Member, Route } from '../cluster/types.js';
import { compilePattern } from './glob.js';
import { createKeyScanner, type ScanReply, type ScanRequest } from './key-scan.js';
import type { Consistency, Core } from './types.js';

const SCAN_METHOD = 'keys.scan';
const LISTINGS_MAX = 32;
const KEYS_PER_SLICE = 512;
/** A round costs every member a whole scan, so it asks for enough to get past keys that turn out to be deleted. */
const KEYS_PER_ROUND_MIN = 1000;
/** Ends a page of long keys early. 500 of the longest stay below it. */
const PAGE_CHARACTERS_MAX = 1024 * 1024;
const WATCH_MS = 250;
/** Long enough for a lease that lapsed in a pause to be renewed. */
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

interface Answer extends ScanReply {
  memberId: string;
}

interface Candidate {
  key: string;
  /** The members that hold it live. */
  holderIds: string[];
}

/**
 * Lists the cluster's keys in rounds. Each member gives its next keys, and those up to the point where one of the
 * lists was cut are merged. Only the page is kept, so memory does not grow with `max`.
 */
export class KeyBrowser {
  private readonly scanHere: (request: ScanRequest) => Promise<ScanReply>;
  private listings = 0;

  constructor(
    private readonly core: Core,
    private readonly network: Network,
    private readonly runtime: Runtime,
  ) {
    this.scanHere = createKeyScanner(core, runtime);
    network.handle(SCAN_METHOD, this.scanHere);
  }

  /** Rejects with a `PatternError` or an `UnavailableError`. */
  async list(query: KeyQuery): Promise<KeyPage> {
    // A malformed pattern would otherwise look like a failure of every member.
    compilePattern(query.pattern);
    if (this.listings >= LISTINGS_MAX) throw new UnavailableError(`${LISTINGS_MAX} key listings are already running`);
    this.listings++;
    try {
      if (query.consistency !== 'one') await this.awaitConfirmedView();
      return await this.collect(query);
    } finally {
      this.listings--;
    }
  }

  /** Without one, the members that this node knows of may be any part of the cluster, and their keys not the whole. */
  private async awaitConfirmedView(): Promise<void> {
    for (let waitedMs = 0; ; waitedMs += WATCH_MS) {
      const { phase } = this.core.progress();
      if (phase !== 'forming' && phase !== 'no-majority') return;
      if (waitedMs >= VIEW_PATIENCE_MS)
        throw new UnavailableError('this node is not in touch with a majority of a cluster');
      await sleep(this.runtime, WATCH_MS);
    }
  }

  private async collect(query: KeyQuery): Promise<KeyPage> {
    const { tenant, pattern, offset, limit, max, consistency } = query;
    const members = this.core.topology.members();
    const page: KeyPage = { keys: [], matched: 0, truncated: false, partialNodes: [] };
    let characters = 0;
    for (let after = query.after ?? '', more = true; more; ) {
      const count = Math.max(max + 1 - page.matched, KEYS_PER_ROUND_MIN);
      const answers = await this.askAll(members, { tenant, pattern, after, count }, page.partialNodes);
      requireAnswers(members.length, page.partialNodes, consistency);
      for (const slice of merge(answers)) {
        const live = await Promise.all(slice.map((candidate) => this.isLive(candidate, query, page.partialNodes)));
        for (const { key } of slice.filter((_, index) => live[index])) {
          if (page.matched === max) return { ...page, truncated: true };
          if (page.matched >= offset && page.keys.length < limit && characters < PAGE_CHARACTERS_MAX) {
            page.keys.push(key);
            characters += key.length;
          }
          page.matched++;
        }
        after = slice[slice.length - 1].key;
        await nextTurn(this.runtime);
      }
      more = answers.some((answer) => answer.more);
    }
    return page;
  }

  /** Adds the members that fail to `failedIds`, and does not ask those again. */
  private async askAll(members: readonly Member[], request: ScanRequest, failedIds: string[]): Promise<Answer[]> {
    const answers: Answer[] = [];
    const asked = members.filter(({ id }) => !failedIds.includes(id));
    await Promise.all(
      asked.map((member) =>
        this.ask(member, request).then(
          (reply) => answers.push({ ...reply, memberId: member.id }),
          () => failedIds.push(member.id),
        ),
      ),
    );
    failedIds.sort();
    return answers;
  }

  private ask(member: Member, request: ScanRequest): Promise<ScanReply> {
    const { topology } = this.core;
    if (member.id === topology.self.id) return this.scanHere(request);
    return new Promise((resolve, reject) => {
      // A scan may take long, so it is the member's silence, and not the time-out, that tells of a frozen peer.
      let stopWatching: (() => void) | undefined;
      const watch = (): void => {
        if (topology.isReachable(member)) stopWatching = this.runtime.after(WATCH_MS, watch);
        else reject(new UnavailableError(`${member.id} is unreachable`));
      };
      watch();
      if (stopWatching === undefined) return;
      this.network
        .call<ScanReply>(member.address, SCAN_METHOD, request, { timeoutMs: SCAN_TIMEOUT_MS, bulk: true })
        .then(resolve, reject)
        .finally(() => stopWatching?.());
    });
  }

  /** An acknowledged delete reached a majority, so a key that a majority holds is not deleted. Any other may be. */
  private isLive({ key, holderIds }: Candidate, query: KeyQuery, failedIds: string[]): boolean | Promise<boolean> {
    if (query.consistency === 'one') return true;
    const id = valueId(query.tenant, key);
    const route = this.core.topology.route(partitionOf(id, this.core.store.partitionCount));
    if (isMajority(route, (member) => holderIds.includes(member.id))) return true;
    return this.core.values.head(id, 'quorum').then(
      (found) => found !== undefined,
      (error: unknown) => {
        // The listing already says that it is partial without these members.
        if (error instanceof UnavailableError && !isMajority(route, ({ id }) => !failedIds.includes(id))) return false;
        throw error;
      },
    );
  }
}

function requireAnswers(memberCount: number, failedIds: readonly string[], consistency: Consistency): void {
  const needed = { one: 1, quorum: (memberCount >> 1) + 1, all: memberCount }[consistency];
  if (memberCount - failedIds.length >= needed) return;
  throw new UnavailableError(
    `the listing needs ${needed} of ${memberCount} nodes; no answer from ${failedIds.join(', ')}`,
  );
}

function isMajority(route: Route, counts: (member: Member) => boolean): boolean {
  let owners = 0;
  let targets = 0;
  route.members.forEach((member, index) => {
    if (!counts(member)) return;
    owners += (route.ownerMask >> index) & 1;
    targets += (route.targetMask >> index) & 1;
  });
  return owners >= route.ownersNeeded && targets >= route.targetsNeeded;
}

/** Slices of the keys in order, as far as every answer is known to be complete. No slice is empty. */
function* merge(answers: readonly Answer[]): Generator<Candidate[]> {
  const cursors = answers.map((answer) => ({ ...answer, at: 0 }));
  let slice: Candidate[] = [];
  while (!cursors.some(({ keys, at, more }) => more && at === keys.length)) {
    let key: string | undefined;
    for (const { keys, at } of cursors) {
      if (at < keys.length && (key === undefined || compareKeys(keys[at], key) < 0)) key = keys[at];
    }
    if (key === undefined) break;
    const holders = cursors.filter(({ keys, at }) => keys[at] === key);
    for (const holder of holders) holder.at++;
    slice.push({ key, holderIds: holders.map(({ memberId }) => memberId) });
    if (slice.length === KEYS_PER_SLICE) {
      yield slice;
      slice = [];
    }
  }
  if (slice.length > 0) yield slice;
}
