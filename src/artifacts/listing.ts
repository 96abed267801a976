import { UnavailableError } from '../base/errors.js';
import { artifactId } from '../base/ids.js';
import { compareKeys, LowestKeys } from '../base/key-order.js';
import { SCAN_TIMEOUT_MS } from '../cluster/timing.js';
import type { Member } from '../cluster/types.js';
import type { ArtifactPurges } from './purges.js';
import { ArtifactScanner, type ScanOptions } from './scan.js';
import { isNewer } from './tiers/copies.js';
import { type Listed, toWire, type WireRecord } from './transfer/messages.js';
import { type ArtifactName, type ArtifactQuery, LIST_LIMIT_MAX } from './types.js';

const SCAN_METHOD = 'artifacts.scan';
const LISTINGS_MAX = 8;
/** A round costs every member a whole scan, so it asks for enough to get past the marks of deletions. */
const RECORDS_PER_ROUND = LIST_LIMIT_MAX + 1;
const ROUNDS_MAX = 4;
const REPLY_META_BYTES_MAX = 1024 * 1024;

interface ScanRequest {
  tenant: string;
  kind: string | null;
  team: string | null;
  prefix: string;
  /** An id, or empty. */
  after: string;
}

interface ScanReply {
  /** Ascending. Marks are among them, because one member's mark hides another's older copy. */
  entries: Listed[];
  more: boolean;
}

export interface RecordPage {
  records: { name: ArtifactName; record: WireRecord }[];
  next: string | undefined;
  partialNodes: string[];
}

/** Lists the cluster's artifacts. Each member gives its next records, and the newest under each id decides. */
export class ArtifactListing {
  private readonly scanner: ArtifactScanner;
  private listings = 0;

  constructor(
    private readonly options: ScanOptions,
    private readonly purges: ArtifactPurges,
  ) {
    this.scanner = new ArtifactScanner(options.copies, options.partitionCount, options.runtime);
    options.network.handle(SCAN_METHOD, (request: ScanRequest) => this.scanHere(request));
  }

  async list(query: ArtifactQuery): Promise<RecordPage> {
    if (!Number.isInteger(query.limit) || query.limit < 1 || query.limit > LIST_LIMIT_MAX) {
      throw new RangeError(`a page has 1 to ${LIST_LIMIT_MAX} artifacts`);
    }
    if (this.listings >= LISTINGS_MAX) throw new UnavailableError(`${LISTINGS_MAX} listings are already running`);
    this.listings++;
    try {
      return await this.collect(query);
    } finally {
      this.listings--;
    }
  }

  private async collect({ tenant, kind, team, prefix = '', after, limit }: ArtifactQuery): Promise<RecordPage> {
    const records: RecordPage['records'] = [];
    const failedIds = new Set<string>();
    let lastId = after ? tenantPrefixOf(tenant) + Buffer.from(after, 'base64url').toString() : '';
    const page = (hasMore: boolean): RecordPage => ({
      records,
      next: hasMore ? Buffer.from(lastId.slice(tenantPrefixOf(tenant).length)).toString('base64url') : undefined,
      partialNodes: [...failedIds].sort(),
    });
    for (let round = 0; round < ROUNDS_MAX; round++) {
      const request = { tenant, kind: kind ?? null, team: team ?? null, prefix, after: lastId };
      const replies = await this.askAll(request, failedIds);
      for (const [id, record] of merge(replies)) {
        const name = nameOf(tenant, id);
        if (record.live && record.version > (await this.purges.purgedUpTo(name))) {
          if (records.length === limit) return page(true);
          records.push({ name, record });
        }
        lastId = id;
      }
      if (!replies.some(({ more }) => more)) return page(false);
      if (records.length === limit) break;
    }
    return page(true);
  }

  /** Adds the members that fail to `failedIds`, and does not ask those again. */
  private async askAll(request: ScanRequest, failedIds: Set<string>): Promise<ScanReply[]> {
    const replies: ScanReply[] = [];
    const members = this.options.topology.members().filter(({ id }) => !failedIds.has(id));
    await Promise.all(
      members.map((member) =>
        this.ask(member, request).then(
          (reply) => replies.push(reply),
          () => failedIds.add(member.id),
        ),
      ),
    );
    if (replies.length === 0) throw new UnavailableError('no node could list its artifacts');
    return replies;
  }

  private async ask(member: Member, request: ScanRequest): Promise<ScanReply> {
    const { topology, network } = this.options;
    if (member.id === topology.self.id) return this.scanHere(request);
    if (!topology.isReachable(member)) throw new UnavailableError(`${member.id} does not answer`);
    return network.call(member.address, SCAN_METHOD, request, { timeoutMs: SCAN_TIMEOUT_MS, bulk: true });
  }

  private async scanHere({ tenant, kind, team, prefix, after }: ScanRequest): Promise<ScanReply> {
    const { copies, runtime } = this.options;
    const lowest = new LowestKeys(RECORDS_PER_ROUND);
    await this.scanner.scan(tenantPrefixOf(tenant) + (kind === null ? '' : `${kind}\0`), (id) => {
      if (!lowest.wants(id) || compareKeys(id, after) <= 0) return;
      const name = nameOf(tenant, id);
      if ((team === null || name.team === team) && name.key.startsWith(prefix)) lowest.add(id);
    });
    const ids: string[] = [];
    for (let id = lowest.takeHighest(); id !== undefined; id = lowest.takeHighest()) ids.push(id);

    const entries: Listed[] = [];
    let metaBytes = 0;
    for (const id of ids.reverse()) {
      if (metaBytes > REPLY_META_BYTES_MAX) return { entries, more: true };
      const record = await copies.stat(id, false);
      if (record) entries.push({ id, record: toWire(record, runtime.nowMs()) });
      metaBytes += record?.meta?.length ?? 0;
    }
    return { entries, more: lowest.cut !== undefined };
  }
}

/** The newest record of each id, ascending, up to the point where one of the lists was cut. */
function merge(replies: readonly ScanReply[]): [string, WireRecord][] {
  const cuts = replies.filter(({ more }) => more).map(({ entries }) => entries.at(-1)?.id ?? '');
  const end = cuts.sort(compareKeys).at(0);
  const newest = new Map<string, WireRecord>();
  for (const { id, record } of replies.flatMap(({ entries }) => entries)) {
    if ((end === undefined || compareKeys(id, end) <= 0) && isNewer(record, newest.get(id))) newest.set(id, record);
  }
  return [...newest].sort(([left], [right]) => compareKeys(left, right));
}

function tenantPrefixOf(tenant: string): string {
  const id = artifactId(tenant, '', '', '');
  return id.slice(0, id.indexOf('\0') + 1);
}

function nameOf(tenant: string, id: string): ArtifactName {
  const [, kind, team, ...key] = id.split('\0');
  return { tenant, kind, team, key: key.join('\0') };
}
