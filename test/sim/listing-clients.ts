import { UnavailableError } from '../../src/base/errors.js';
import { partitionOf } from '../../src/base/ids.js';
import { isQuorum } from '../../src/cluster/tally.js';
import { hasTag } from '../../src/kv/listing/filter.js';
import { History, type ReadRecord, type WriteRecord } from '../support/history.js';
import type { Run, Runs } from './runs.js';
import { idOf, type World } from './world.js';

const PAGES_MAX = 200;
const REFUSALS_MAX = 3;

export interface Listing {
  /** The key browser, which follows `after`, or the walk behind SCAN, which follows a cursor. */
  by: 'browser' | 'walk';
  prefix: string;
  tag?: string | undefined;
  pageSize: number;
  /** Whether the browser counts all matches with each page. */
  counts?: boolean;
  /** Between two pages. */
  pauseMs?: number;
}

interface Page {
  keys: string[];
  /** Where the next begins, if there is one. */
  next: string | number | undefined;
  partialNodes: string[];
  matched?: number;
}

/** A key on a page. */
type Sighting = Omit<ReadRecord, 'value'> & Pick<Listing, 'by' | 'tag'>;

/** Lists keys, each page through another node, and checks what is given and what is left out. */
export class ListingClients {
  /** Listings that came to their end, and the keys that those had to give. */
  readonly counts = { keyListings: 0, keysOwed: 0 };
  private readonly sightings: Sighting[] = [];

  /** `keys` are all that a listing's prefix can match. Where nodes evict, any of them may be left out. */
  constructor(
    private readonly world: World,
    private readonly runs: Runs,
    private readonly keys: readonly string[],
    private readonly isRoomy: boolean,
  ) {}

  get keysListed(): number {
    return this.sightings.length;
  }

  /** Gives whether it came to its end. It never ends if the node that has a page dies. */
  async list(listing: Listing, nextNode = () => this.world.chance.pick(this.runs.running)): Promise<boolean> {
    const { world } = this;
    const { by, prefix, tag, pauseMs = 0 } = listing;
    const listed: string[] = [];
    const report = (kind: string, fields: object): void => world.report(kind, { listing, listed, ...fields });
    /** The keys that have stood since the first page began, each with its version. */
    let standing: Map<string, number> | undefined;
    let from: Page['next'];
    for (let pages = 0, refusals = 0; pages === 0 || from !== undefined; ) {
      if (pages + refusals > 0) await new Promise<void>((resolve) => world.agenda.after(pauseMs, resolve));
      const via = nextNode();
      if (!via || refusals === REFUSALS_MAX) return false;
      const [startedAt, { formation, view }] = [world.now, via.core.progress()];
      standing ??= new Map(this.keys.filter((key) => key.startsWith(prefix)).map((key) => [key, 0]));
      this.keepStanding(standing, via, tag, []);
      const page = await this.page(via, listing, from);
      world.note(`${via.id} listed`, { ...listing, from, startedAt, page });
      if (!page) {
        refusals++;
        continue;
      }
      // A partial page may lack keys. Which ones can be told only if their owners stayed the same.
      if (page.partialNodes.length > 0 && view !== via.core.progress().view) standing.clear();
      this.keepStanding(standing, via, tag, page.partialNodes);
      for (const key of page.keys) {
        const isInOrder = by === 'walk' || key > (listed.at(-1) ?? '');
        if (!isInOrder || listed.includes(key) || !key.startsWith(prefix)) {
          report('misplaced key', { key });
          return false;
        }
        listed.push(key);
        if (formation !== via.core.progress().formation) continue;
        this.sightings.push({ key, by, tag, startedAt, endedAt: world.now, formation });
      }
      const isMiscounted = listing.counts && pages === 0 && (page.matched ?? Infinity) < standing.size;
      if (isMiscounted) report('key left out', { matched: page.matched, standing: standing.size });
      if (++pages > PAGES_MAX) throw new Error(`a listing has more than ${PAGES_MAX} pages`);
      from = page.next;
    }
    this.counts.keyListings++;
    this.counts.keysOwed += standing?.size ?? 0;
    for (const key of standing?.keys() ?? []) if (!listed.includes(key)) report('key left out', { key });
    return true;
  }

  /** To be called at the end. A key may be on a page only if a read could have found it during that page. */
  checkSightings(): void {
    const { world } = this;
    const byKey = new Map<string, WriteRecord[]>(this.keys.map((key) => [key, []]));
    for (const write of world.history.writes) if (write.value !== undefined) byKey.get(write.key)?.push(write);
    const unexplainedBy = (newestCount: number, sightings: Sighting[]): Sighting[] => {
      if (sightings.length === 0) return [];
      const readsOf = ({ key, tag, startedAt, endedAt, formation }: Sighting): ReadRecord[] =>
        (byKey.get(key) ?? [])
          .filter((write) => write.startedAt <= endedAt && (!tag || write.tags?.includes(tag)))
          .slice(-newestCount)
          .map(({ value }) => ({ key, value, startedAt, endedAt, formation }));
      const reads = sightings.map(readsOf);
      const history = Object.assign(new History(), world.history, { reads: reads.flat() });
      const ruledOut = new Set(world.judge(history).map(({ read }) => read));
      return sightings.filter((_, index) => reads[index].every((read) => ruledOut.has(read)));
    };
    // The latest write explains nearly all of them.
    for (const sighting of unexplainedBy(Infinity, unexplainedBy(1, this.sightings))) {
      world.report('dead key listed', sighting);
    }
  }

  /** Undefined if it was refused. */
  private async page(via: Run, listing: Listing, from: Page['next']): Promise<Page | undefined> {
    const { prefix, tag, pageSize } = listing;
    const query = { tenant: 'default', prefix, tag, consistency: 'quorum' } as const;
    try {
      if (listing.by === 'walk') {
        const { entries, cursor } = await via.walk.page({ ...query, cursor: (from as number) ?? 0, count: pageSize });
        return { keys: entries.map(({ key }) => key), next: cursor || undefined, partialNodes: [] };
      }
      const bounds = { after: from as string, offset: 0, limit: pageSize, max: listing.counts ? 10_000 : pageSize };
      const { keys, matched, truncated, partialNodes } = await via.browser.list({ ...query, pattern: '', ...bounds });
      return { keys, next: truncated || matched > keys.length ? keys.at(-1) : undefined, partialNodes, matched };
    } catch (error) {
      if (error instanceof UnavailableError) return undefined;
      throw error;
    }
  }

  /** A version of 0 is yet to be noted. */
  private keepStanding(standing: Map<string, number>, via: Run, tag: string | undefined, silentIds: string[]): void {
    for (const [key, noted] of standing) {
      const version = this.isRoomy ? this.standingVersion(via, idOf(key), tag, silentIds) : undefined;
      if (version && version === (noted || version)) standing.set(key, version);
      else standing.delete(key);
    }
  }

  /** That of a value with no TTL which a quorum holds, and which no owner would speak against in a read. */
  private standingVersion(via: Run, id: string, tag: string | undefined, silentIds: string[]): number | undefined {
    const route = via.core.topology.route(partitionOf(id, this.world.shape.partitionCount));
    const owners = route.members.map((member) => this.runs.behind(member));
    const records = owners.map((run) => run?.core.store.values.get(id, -1));
    const newest = records.reduce((a, b) => ((b?.version ?? 0) > (a?.version ?? 0) ? b : a), undefined);
    if (!newest?.live || newest.deadlineMs < Infinity || !hasTag(newest.meta, tag)) return undefined;
    const { version, origin, meta } = newest;
    let [holders, answering] = [0, 0];
    for (const [place, run] of owners.entries()) {
      const record = records[place];
      if (!run) continue;
      const isHolder = record?.live === true && record.version === version && record.origin === origin;
      if (!isHolder && (record?.version ?? run.core.store.values.floor(id)) >= version) return undefined;
      if (isHolder) holders |= 1 << place;
      if (!silentIds.includes(run.id)) answering |= 1 << place;
    }
    const isPurged = this.runs.all.some(({ core }) => core.isHidden(id, version, meta));
    return !isPurged && isQuorum(route, holders) && isQuorum(route, answering) ? version : undefined;
  }
}
